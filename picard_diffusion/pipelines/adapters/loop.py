"""A view of a stock pipeline's denoising loop while it waits for the network."""

from types import FrameType
from typing import Any


class Loop:
    """The local variables of the stock `__call__`, read-only.

    The loop keeps its timesteps, mask and ControlNet schedule in locals, which diffusers offers to
    callbacks by name. Reading them here spares us a copy of each pipeline. They feed guesses only:
    the loop itself checks every guess.
    """

    def __init__(self, frame: FrameType) -> None:
        self._variables = frame.f_locals
        self.pipe = self["self"]

    def __getitem__(self, name: str) -> Any:
        if name not in self._variables:
            raise RuntimeError(
                f"This diffusers release has no `{name}` in its denoising loop. Install a release "
                "that picard-diffusion admits (`pip check` names it), or pass window=1."
            )
        return self._variables[name]

    def get(self, name: str, default: Any = None) -> Any:
        return self._variables.get(name, default)

    @property
    def has_callback(self) -> bool:
        """Whether the user's code runs between steps, and so may change anything."""
        return any(self.get(name) is not None for name in ("callback_on_step_end", "callback"))
