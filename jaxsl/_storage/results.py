"""Results as ArviZ's own type, and as NetCDF files."""

import os
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

import xarray as xr

from jaxsl._storage.files import replacing, require_writable

FORMAT = 1


def as_result(groups: dict[str, xr.Dataset], attrs: dict[str, Any]) -> Any:
    """`InferenceData` before ArviZ 1.0, and `DataTree` after."""
    if not version("arviz").startswith("0."):
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return vars(arviz)["InferenceData"](attrs=attrs, **groups)


def groups_of(result: Any) -> dict[str, xr.Dataset]:
    if isinstance(result, xr.DataTree):
        return {name: node.to_dataset() for name, node in result.children.items()}
    if is_result(result):
        return {name: getattr(result, name) for name in result.groups()}
    raise TypeError(f"Expected a result from jaxsl.sample, but got a {type(result).__name__}.")


def is_result(value: Any) -> bool:
    return isinstance(value, xr.DataTree) or type(value).__name__ == "InferenceData"


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a result as NetCDF. An existing file is replaced only once the new one is complete.

    Args:
        result: What `sample`, `predict` or another method returned.
        path: The file, by convention ending in `.nc`.
    """
    groups = groups_of(result)
    require_writable(path)
    root = xr.Dataset(attrs={**result.attrs, "jaxsl_format": FORMAT})
    with replacing(path) as temporary:
        xr.DataTree.from_dict({"/": root, **groups}).to_netcdf(temporary, engine="h5netcdf")


def load(path: str | os.PathLike[str]) -> Any:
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
