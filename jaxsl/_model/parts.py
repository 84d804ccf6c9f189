"""What the kernel's parts have in common, whether they are ours or a user's."""

import dataclasses
from abc import ABC
from typing import Any


class Part(ABC):  # noqa: B024
    """A likelihood, covariance estimator, proposal or refresh. It keys compiled code."""

    def __repr__(self) -> str:
        # Memory addresses are left out, so that the text matches a checkpoint's in a new process.
        fields = [f"{name}={x!r}" for name, x in vars(self).items() if " at 0x" not in repr(x)]
        return f"{type(self).__name__}({', '.join(fields)})"

    @property
    def _is_keyable(self) -> bool:
        """Whether equal parts must compute the same. For a user's part, only a trace can tell."""
        return type(self).__module__.startswith("jaxsl.") and all(
            map(is_keyable, vars(self).values())
        )


def is_keyable(value: Any) -> bool:
    """Whether every `Part` within `value` can key compiled code without being traced."""
    if isinstance(value, Part):
        return value._is_keyable
    if dataclasses.is_dataclass(value):
        value = tuple(getattr(value, x.name) for x in dataclasses.fields(value) if x.compare)
    return type(value) is not tuple or all(map(is_keyable, value))
