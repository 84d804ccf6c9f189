"""All that training leaves behind, and the file that holds it.

Format 1 is one `.npz` archive, laid out by `records.to_npz` under the names of `_SCHEMAS`.
"""

import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsl._inference.amortize.describing import Description
from jaxsl._inference.amortize.designs import Designs
from jaxsl._inference.amortize.reading import Outline
from jaxsl._learning.cascade import Cascade, Correction
from jaxsl._learning.encoding import Encoder, Standard, Views
from jaxsl._learning.ensemble import Ensemble
from jaxsl._learning.layers import Layer
from jaxsl._learning.network import Frames, Network
from jaxsl._learning.novelty import Novelty
from jaxsl._learning.rows.fixed import RowForm
from jaxsl._learning.rows.row_network import RowWeights
from jaxsl._learning.rows.scores import Scorer
from jaxsl._results.files import replacing, require_writable
from jaxsl._results.records import Schema, from_npz, to_npz
from jaxsl._statistics.sinh_arcsinh import SinhArcsinh

FORMAT = 1


class Knowledge(NamedTuple):
    identity: dict[str, Any]  # what tells this model from another
    outline: Outline  # empty if the data are not arrays of one shape
    designs: Designs
    description: Description
    scale: SinhArcsinh  # from positions to where the prior is about standard normal
    cascade: Cascade
    earlier: Cascade | None  # before the last round, to show which fits have not settled
    novelty: Novelty
    bias: float  # the error that fits of similar data sets share, in posterior sds
    errors: np.ndarray  # [n, p]: of the means of some held-out data sets, in posterior sds
    simulations: int
    warnings: list[str]  # about the training, which every fit repeats


_SCHEMAS = {
    "knowledge": Schema(
        Knowledge,
        "identity outline designs description scale cascade earlier novelty bias errors "
        "simulations warnings",
    ),
    "designs": Schema(Designs, "examples per_row rows lowest highest differ"),
    "description": Schema(Description, "form time_outs names"),
    "sinh-arcsinh": Schema(SinhArcsinh, "centre log_scale log_power skew"),
    "cascade": Schema(Cascade, "form used corrections"),
    "correction": Schema(Correction, "scorer ensemble"),
    "novelty": Schema(Novelty, "summaries given basis mean log_noise limits"),
    "row form": Schema(RowForm, "in_time covariates origin overall least_spread"),
    "scorer": Schema(Scorer, "weights context basis offset"),
    "row weights": Schema(RowWeights, "context projections shifts first second readout"),
    "ensemble": Schema(Ensemble, "encoder centre scale frames members"),
    "encoder": Schema(Encoder, "common own ordered"),
    "views": Schema(Views, "knots scores linear smallest logarithmic"),
    "standard": Schema(Standard, "centre spread"),
    "frames": Schema(Frames, "log_weight mean whitening"),
    "network": Schema(Network, "pooling first blocks heads"),
    "layer": Schema(Layer, "matrix bias"),
}


def save_knowledge(knowledge: Knowledge, path: str | os.PathLike[str]) -> Path:
    require_writable(path)
    content = to_npz(
        {
            "method": "amortize",
            "format": FORMAT,
            "network": np.frombuffer(to_npz(knowledge, _SCHEMAS), np.uint8),
        },
        {},
    )
    with replacing(path, keep_each=True) as temporary:
        temporary.write_bytes(content)
    return Path(path)


def load_knowledge(path: str | os.PathLike[str], inputs: Any) -> Knowledge:
    """Read a saved network. The model's `inputs` restore the container types of its designs."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    try:
        head = from_npz(Path(path).read_bytes(), {})
        if (version := head["format"]) <= FORMAT:
            found = from_npz(head["network"].tobytes(), _SCHEMAS)
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} is damaged, or is not a network from Amortized.save ({error!r}). A checkpoint "
            "is opened by passing it to amortize as checkpoint=."
        ) from None
    if version > FORMAT:
        raise ValueError(f"{path} has format {version}, and this jaxsl reads {FORMAT}. Upgrade it.")
    form, examples = jax.tree.structure(inputs), found.designs.examples
    if isinstance(examples[0], list) and form.num_leaves == len(examples[0]):
        examples = [form.unflatten(x) for x in examples]
    return found._replace(designs=found.designs._replace(examples=examples))
