"""Published models, ready to sample. Each is one short file that can be copied as a template."""

from jaxsl.models._alpha_stable import alpha_stable
from jaxsl.models._blowfly import blowfly
from jaxsl.models._boom_bust import boom_bust
from jaxsl.models._g_and_k import g_and_k
from jaxsl.models._gaussian_mixture import gaussian_mixture
from jaxsl.models._ma2 import ma2
from jaxsl.models._ricker import ricker
from jaxsl.models._supernova import supernova
from jaxsl.models._toad import toad

__all__ = [
    "alpha_stable",
    "blowfly",
    "boom_bust",
    "g_and_k",
    "gaussian_mixture",
    "ma2",
    "ricker",
    "supernova",
    "toad",
]
