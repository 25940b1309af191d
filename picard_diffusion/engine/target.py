"""What a request is told about its loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..tape.recorder import Recorder
from ..workers.evaluation import Networks


@dataclass(frozen=True)
class Target:
    """The loop that a request answers.

    Attributes:
        models: All whose attributes decide what the networks compute.
        most_steps: The loop's length, if the user has given it.
        helpers: The names of the networks, such as a ControlNet, that only feed another.
        steps: How many the loop will take, if that is known once it has begun.
        obstacle: What, in the networks as the loop has set them up, forbids looking ahead.
        may_edit: Whether the loop has had a chance to change the networks. Looking takes time.
        on_nan: Called with the step of an answer that holds NaN or infinity.
    """

    networks: Networks
    models: list[Any]
    recorder: Recorder
    most_steps: int | None = None
    helpers: frozenset[str] = frozenset()
    steps: Callable[[], int | None] = lambda: None
    obstacle: Callable[[], str | None] = lambda: None
    may_edit: Callable[[], bool] = lambda: True
    on_nan: Callable[[int], None] | None = None
