"""The public names. Each is imported on its first use."""

from . import covariance as covariance
from . import likelihoods as likelihoods
from . import mcmc as mcmc
from . import models as models
from . import ops as ops
from . import proposals as proposals
from . import random as random
from . import refresh as refresh
from . import stages as stages
from . import summaries as summaries
from ._analysis.calibration import calibrate as calibrate
from ._analysis.checking import check as check
from ._analysis.evidence import log_evidence as log_evidence
from ._analysis.plots.results import plot as plot
from ._analysis.predict import predict as predict
from ._analysis.predict import simulate as simulate
from ._analysis.profiling import profile as profile
from ._analysis.screening import screen as screen
from ._analysis.slices import likelihood_function as likelihood_function
from ._analysis.slices import log_likelihood as log_likelihood
from ._inference.abc import abc_pmc as abc_pmc
from ._inference.amortize.fitting import Amortized as Amortized
from ._inference.amortize.training import amortize as amortize
from ._inference.bolfi import bolfi as bolfi
from ._inference.compress import compress as compress
from ._inference.emulate.calls import emulate as emulate
from ._inference.emulate.calls import suggest as suggest
from ._inference.many import sample_many as sample_many
from ._inference.mode import optimize as optimize
from ._inference.sample import sample as sample
from ._inference.variational import variational as variational
from ._messages.exceptions import ConvergenceWarning as ConvergenceWarning
from ._messages.exceptions import MisfitWarning as MisfitWarning
from ._messages.exceptions import NormalityWarning as NormalityWarning
from ._messages.exceptions import SamplingWarning as SamplingWarning
from ._model.model import Model as Model
from ._model.model import Shortcut as Shortcut
from ._results.netcdf import load as load
from ._results.netcdf import save as save

__version__: str
