"""How the front ends follow and steer one request. It is private, unlike the settings."""

from collections.abc import Callable
from dataclasses import dataclass


def _ignore(*_: object) -> None:
    pass


@dataclass(frozen=True)
class Observer:
    """The hooks of a front end into one call, which takes them as `_observer`.

    Attributes:
        checkpoint: Called before each round. The service raises from it to drop a request.
        on_step: Called after each real call of a pipeline's denoiser, with the steps so far, the
            steps that are planned if those are known, and the rounds. It waits for the device.
        on_decode: Called when a pipeline starts to decode.
        survey: Shows `picard-diffusion tune` the cost of rounds.
        wants_stock: Run the stock loop on the main rank's device, as the baseline of a comparison.
        wants_warm_up: With that, every other rank makes the first call too, so that none is
            timed cold.
    """

    checkpoint: Callable[[], None] = _ignore
    on_step: Callable[[int, int | None, int], None] | None = None
    on_decode: Callable[[], None] = _ignore
    survey: Callable[..., None] | None = None
    wants_stock: bool = False
    wants_warm_up: bool = False


STOCK = Observer(wants_stock=True)
