"""How messages name coordinates."""

from torch import Tensor

_SHOWN = 8


def coordinates(chosen: Tensor) -> str:
    """Name the coordinates in a mask of shape (d,), as in "coordinates 0, 3"."""
    indices = [str(index) for index, is_chosen in enumerate(chosen.tolist()) if is_chosen]
    rest = f" and {len(indices) - _SHOWN} more" if len(indices) > _SHOWN else ""
    return f"coordinate{'s' * (len(indices) > 1)} {', '.join(indices[:_SHOWN])}{rest}"
