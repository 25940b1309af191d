"""Checks on the numbers that users pass. The command line imports this before torch."""

import math
from numbers import Integral, Real
from typing import Any, Literal

Tolerance = float | Literal["auto"]
Fidelity = Literal["same", "close"]


def require_count(name: str, value: Any, alternative: str = "") -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number from 1 up{alternative}, not {value!r}.")


def require_number(name: str, value: Any, *, zero: bool = False, alternative: str = "") -> None:
    """Raise unless the value is a finite number above zero, or with `zero`, from zero up."""
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_real and math.isfinite(value) and (value > 0 or (zero and value == 0))):
        bound = "from 0 up" if zero else "above 0"
        raise ValueError(f"{name} must be a finite number {bound}{alternative}, not {value!r}.")
