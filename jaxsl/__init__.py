"""Bayesian inference for simulators in JAX, with no likelihood and no tuning."""

import lazy_loader

__version__ = "0.1.0"

# `__init__.pyi` lists the public names. They are imported on first use, so that `jaxsl --help` and
# worker processes never load JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
