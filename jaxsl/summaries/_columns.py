"""A data set as columns, beside the observed ones, and the errors for one that has another form."""

from typing import Any, NamedTuple

import numpy as np

MOST_COLUMNS = 12  # the pairs among more would need hundreds of summaries


class DataColumns(NamedTuple):
    """Columns of one length. The arrays are NumPy's or JAX's, and hold 0 in the missing cells."""

    names: list[str]
    values: Any  # [..., k, n]; the leading axis is that of a batched NumPy simulator
    observed: Any  # [k, n]
    seen: Any  # [k, n], false where the observed value is missing


def namespace(array: Any) -> Any:
    return array.__array_namespace__()


def sort(x: Any) -> Any:
    if isinstance(x, np.ndarray):
        return np.sort(x)
    from jaxsl import ops  # here, so that the workers of a NumPy model never load JAX

    return ops.sort(x)


def mean(x: Any, seen: Any) -> Any:
    """The mean of the cells that are `seen`, along the last axis, which is kept."""
    count = seen.sum(-1, keepdims=True).astype(x.dtype)
    return namespace(x).where(seen, x, 0).sum(-1, keepdims=True) / count


def grouped_columns(caller: str, data: Any, observed: Any, least: int) -> list[DataColumns]:
    """The columns, in a group for each length."""
    if observed is None:
        raise ValueError(
            f"summaries.{caller} measures each data set against the observed one, so it needs the "
            "data. Pass them in place of summaries=, or as observed= in a direct call."
        )
    groups: dict[int, list[tuple[str, Any, Any]]] = {}
    for name, values, reference in _arrays(caller, data, observed):
        _require_shape(caller, name, values.shape, reference.shape, least)
        own = groups.setdefault(len(reference), [])
        if reference.ndim == 1:
            own.append((name, values, reference))
        else:
            labels = (f"{name or 'column'} {j}" for j in range(reference.shape[1]))
            own += [(label, values[..., j], reference[:, j]) for j, label in enumerate(labels)]
    if not 0 < (count := sum(map(len, groups.values()))) <= MOST_COLUMNS:
        raise ValueError(
            f"summaries.{caller} takes 1 to {MOST_COLUMNS} columns, but the data have {count}. If "
            "the rows and columns are swapped, transpose the data. Otherwise make simulate return "
            "fewer, such as sums over similar columns, or write summarize by hand."
        )
    found = [_stacked(*zip(*group, strict=True)) for group in groups.values()]
    for columns in found:
        _require_values(caller, columns, least)
    return found


def _arrays(caller: str, data: Any, observed: Any) -> list[tuple[str, Any, Any]]:
    """Each array's name, its values and the observed ones, as floats."""
    if not (hasattr(data, "columns") or (hasattr(data, "keys") and not hasattr(data, "ndim"))):
        return [("", *_floats(caller, data, observed))]
    if missing := [key for key in data if key not in getattr(observed, "keys", tuple)()]:
        raise ValueError(
            f"summaries.{caller} needs observed values for all that simulate returns, but the data "
            f"lack {missing}. Add them, or make simulate return only what was observed."
        )
    # JAX sorts the keys of a dict at times, so no name may depend on their order.
    return [(str(key), *_floats(caller, data[key], observed[key])) for key in sorted(data, key=str)]


def _floats(caller: str, *arrays: Any) -> list[Any]:
    spaces = [namespace(x) for x in arrays if hasattr(x, "__array_namespace__")]
    xp = next((space for space in spaces if space is not np), np)
    values, reference = (xp.asarray(x) for x in arrays)
    if odd := [x.dtype for x in (values, reference) if x.dtype.kind not in "biuf"]:
        raise TypeError(
            f"summaries.{caller} takes real numbers, but the data hold {odd[0]}. Code "
            "categories as numbers, and split complex values into two columns."
        )
    dtype = values.dtype if xp is not np and values.dtype in (np.float32, np.float64) else float
    return [values.astype(dtype), reference.astype(dtype)]


def _require_shape(
    caller: str, name: str, shape: tuple[int, ...], observed: tuple[int, ...], least: int
) -> None:
    what = f"data[{name!r}]" if name else "the data"
    if len(observed) not in (1, 2):
        raise ValueError(
            f"summaries.{caller} takes arrays of shape [n] or [n, columns], but got {observed} for "
            f"{what}. Reshape them in simulate, or write summarize by hand."
        )
    if observed not in (shape, shape[1:]):
        raise ValueError(
            f"summaries.{caller} needs simulations of the observed shape {observed}, but got "
            f"{shape} for {what}. Make simulate return as many values as were observed."
        )
    if observed[0] < least:
        raise ValueError(
            f"summaries.{caller} needs at least {least} rows, but got the shape {observed} for "
            f"{what}. If the rows and columns are swapped, transpose the data. So few values can "
            "be their own summaries: leave out summarize=."
        )


def _require_values(caller: str, columns: DataColumns, least: int) -> None:
    """Refuse infinite or too few observed values. JAX arrays, which may be traced, are skipped.

    Such values then give NaN summaries, which a model refuses.
    """
    if not isinstance(columns.observed, np.ndarray):
        return
    for name, values, seen in zip(columns.names, columns.observed, columns.seen, strict=True):
        what = f"the observed values{f' of {name}' * bool(name)}"
        if np.isinf(values).any():
            raise ValueError(f"Some of {what} are infinite. Write NaN for a missing one.")
        if seen.sum() < least:
            raise ValueError(
                f"Only {seen.sum()} of {what} are not NaN, and summaries.{caller} needs {least}. "
                "Leave them out of the data and of what simulate returns."
            )


def _stacked(
    names: tuple[str, ...], values: tuple[Any, ...], observed: tuple[Any, ...]
) -> DataColumns:
    xp = namespace(values[0])
    reference = xp.stack(observed)
    seen = ~xp.isnan(reference)
    arrays = xp.where(seen, xp.stack(values, axis=-2), 0), xp.where(seen, reference, 0)
    return DataColumns(list(names), *arrays, seen)
