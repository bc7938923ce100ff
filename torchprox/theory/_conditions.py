"""The theorems' conditions. An argument's name fixes its range, in every function alike."""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

_P = ParamSpec("_P")
_T = TypeVar("_T")

_RANGES: list[tuple[str, str, Callable[[Any], Any]]] = [
    (
        "lr mu L L_max L_batch A B W horizon eps initial weight zeta eta beta",
        "0 < {} < inf",
        lambda x: (x > 0) & (x < math.inf),
    ),
    (
        "delta nu sigma2 omega r g L0 L1 A1 B1 C1 A2 C2 C A_tilde C_tilde",
        "0 <= {} < inf",
        lambda x: (x >= 0) & (x < math.inf),
    ),
    ("Phi", "{} >= 0", lambda x: x >= 0),
    ("p q alpha", "0 < {} <= 1", lambda x: (x > 0) & (x <= 1)),
    ("c B2 B_tilde coupling", "0 <= {} < 1", lambda x: (x >= 0) & (x < 1)),
    ("xi", "0 <= {} <= 1", lambda x: (x >= 0) & (x <= 1)),
    ("n batch_size steps", "an integer {} >= 1", lambda x: (x >= 1) & (x == np.floor(x))),
]
_RANGE_OF = {name: (text, holds) for names, text, holds in _RANGES for name in names.split()}


def checked(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Check each keyword argument that has a range, entry by entry if it is a sequence."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        for name, value in kwargs.items():
            if name in _RANGE_OF and value is not None:
                text, holds = _RANGE_OF[name]
                entries = as_array(value)
                require(entries.size and holds(entries).all(), text.format(name), **{name: value})
        return function(*args, **kwargs)

    return wrapper


def require(holds: Any, condition: str, **values: Any) -> None:
    if not holds:
        got = ", ".join(f"{name} = {value}" for name, value in values.items())
        raise ValueError(f"This result needs {condition}; got {got}.")


def at_most(value: float, limit: float) -> bool:
    """``value <= limit`` up to rounding, so that a step rule meets its own condition."""
    return value <= limit * (1 + 1e-12)


def require_finite_rule(denominator: float, name: str) -> None:
    require(
        denominator > 0, f"{name} > 0 (at 0 every lr works, the larger the better)", **{name: 0}
    )


def as_array(values: Any) -> np.ndarray:
    # tolist() reads a tensor from any device, with or without a graph.
    return np.asarray(values.tolist() if hasattr(values, "tolist") else values, dtype=np.float64)
