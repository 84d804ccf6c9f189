"""Results as ArviZ's own type, and as NetCDF files."""

import os
import pickle
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib import import_module
from importlib.metadata import version
from io import BytesIO
from pathlib import Path
from typing import Any, TypeAlias

import xarray as xr

from jaxsl._messages.exceptions import SamplingWarning
from jaxsl._results.files import replacing, require_writable

# What every fit returns. Before ArviZ 1.0 it is an `InferenceData`, which has the same groups.
Result: TypeAlias = xr.DataTree

FORMAT = 1
_CACHE_VARIABLES = ("XDG_CACHE_HOME", "WIN_PD_OVERRIDE_LOCAL_APPDATA")  # as platformdirs reads them


def as_result(groups: dict[str, xr.Dataset], attrs: dict[str, Any]) -> Result:
    if kind := inference_data():
        return kind(attrs=attrs, **groups)
    return xr.DataTree(xr.Dataset(attrs=attrs), {k: xr.DataTree(x) for k, x in groups.items()})


def copier(result: Any) -> Callable[[], Any]:
    """Makes copies that share the arrays, five times as fast as xarray, which checks each again.

    The pickle never leaves this process.
    """
    arrays: list[Any] = []
    structure = pickle.dumps(result, protocol=5, buffer_callback=arrays.append)
    return partial(pickle.loads, structure, buffers=arrays)


@cache
def inference_data() -> Any:
    """ArviZ's old type, if it is to be had. A fit may be under way, so it must not fail."""
    if not version("arviz").startswith("0."):
        return None
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
            return _import_arviz().InferenceData
    except Exception as error:
        warnings.warn(
            f"ArviZ could not be imported ({error}), so results are xarray DataTrees, with the "
            "same groups. To use ArviZ on them, repair or upgrade it.",
            stacklevel=2,
        )
        return None


def _import_arviz() -> Any:
    """ArviZ 0.23 writes a date in the user's cache folder on import, and fails if it cannot."""
    with suppress(OSError, RuntimeError):
        return import_module("arviz")
    before = {name: os.environ[name] for name in _CACHE_VARIABLES if name in os.environ}
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(dict.fromkeys(_CACHE_VARIABLES, folder))
        try:
            return import_module("arviz")
        finally:
            for name in _CACHE_VARIABLES:
                del os.environ[name]
            os.environ.update(before)


def groups_of(result: Any) -> dict[str, xr.Dataset]:
    if isinstance(result, xr.DataTree):
        return {name: node.to_dataset() for name, node in result.children.items()}
    if is_result(result):
        return {name: getattr(result, name) for name in result.groups()}
    raise TypeError(f"Expected a result from jaxsl.sample, but got a {type(result).__name__}.")


def is_result(value: Any) -> bool:
    return isinstance(value, xr.DataTree) or type(value).__name__ == "InferenceData"


def is_amortized(value: Any) -> bool:
    return is_result(value) and value.attrs.get("method") == "amortize"


def is_partial(result: Any) -> bool:
    """Whether the run was cut short, or has no draws."""
    posterior = groups_of(result).get("posterior")
    is_empty = posterior is not None and posterior.sizes.get("draw") == 0
    return bool(result.attrs.get("stopped")) or is_empty


def save(result: Result, path: str | os.PathLike[str]) -> Path:
    """Write a result as NetCDF. An existing file is replaced only once the new one is written.

    A partial result, which was cut short or has no draws, replaces only another partial result.
    Any other `fit.nc` is left alone: the result goes to `fit.partial.nc`, with a warning.

    Args:
        result: What `sample`, `predict` or another method returned.
        path: The file, by convention ending in `.nc`.

    Returns:
        The path that was written.
    """
    groups, target = groups_of(result), Path(path)
    while is_partial(result) and _is_worth_keeping(target):
        target = target.with_suffix(f".partial{target.suffix}")
    require_writable(target)
    root = xr.Dataset(attrs={**result.attrs, "jaxsl_format": FORMAT})
    # It is built in memory, because HDF5 crashes the process if the disk fills up under it.
    xr.DataTree.from_dict({"/": root, **groups}).to_netcdf(content := BytesIO(), engine="h5netcdf")
    with replacing(target, keep_each=True) as temporary:
        temporary.write_bytes(content.getvalue())
    if target != Path(path):
        message = f"This result is partial, so {path} was left alone. It is saved as {target}."
        warnings.warn(SamplingWarning(message), stacklevel=2)
    return target


def _is_worth_keeping(path: Path) -> bool:
    """A file that cannot be read may be a complete result that another program has locked."""
    if not path.is_file() or not path.stat().st_size:
        return False
    with suppress(Exception), xr.open_datatree(path, engine="h5netcdf") as tree:
        return not is_partial(tree)
    return True


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result that `save` wrote, under any version of ArviZ. The file is not kept open."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    try:
        tree = xr.load_datatree(path, engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path} is damaged, or is not a result from jaxsl.save ({error}). "
            "A checkpoint is opened by passing it to sample or emulate as checkpoint=."
        ) from None
    found = tree.attrs.get("jaxsl_format")
    if found is None:
        raise ValueError(f"{path} was not written by jaxsl.save. Open it with ArviZ or xarray.")
    if found > FORMAT:
        raise ValueError(f"{path} has format {found}, and this jaxsl reads {FORMAT}. Upgrade it.")
    attrs = {k: v.item() if getattr(v, "shape", None) == () else v for k, v in tree.attrs.items()}
    return as_result(groups_of(tree), {str(name): value for name, value in attrs.items()})
