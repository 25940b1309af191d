"""Whether one step asks the same question of the network as the last, but at a later time."""

from dataclasses import dataclass

from torch import Tensor

from ..objects.flat import equal
from ..rounds.call import Box, Call
from .latents import is_a_time


@dataclass(frozen=True)
class Step:
    """The calls of one step.

    Attributes:
        clocks: The arguments besides the latents that have moved since the step before, each as
            the call's place and the leaf's position. None after a change.
    """

    calls: list[Call]
    clocks: frozenset[tuple[int, int]] | None = None

    @property
    def number(self) -> int:
        return self.calls[0].step

    @property
    def is_a_change(self) -> bool:
        return self.clocks is None

    def followed_by(self, calls: list[Call]) -> "Step":
        """The step that has these calls, marked if it is a change from this one.

        Only times may move, and only those that moved in this step too. So a ControlNet's scale
        that drops once is a change, and so is a time that stands still for a step and then goes on,
        as in Heun's method.
        """
        if [call.shapes for call in calls] != [call.shapes for call in self.calls]:
            return Step(calls)
        clocks = set()
        for call, before in zip(calls, self.calls, strict=True):
            boxes = call.boxes
            for path, k in call.flat.layout.paths.items():
                new, old = call.flat.leaves[k], before.flat.leaves[k]
                if new is old or (k in boxes and _is_same_outside(boxes[k], new, old)):
                    continue
                if k not in boxes and not is_a_time(path, new):
                    return Step(calls)
                clocks.add((call.place, k))
        is_steady = self.clocks is None or clocks <= self.clocks
        return Step(calls, frozenset(clocks) if is_steady else None)


def _is_same_outside(box: Box, one: Tensor, other: Tensor) -> bool:
    if not box:
        return True
    one = one.clone()
    one[box] = other[box]
    return bool(equal(one, other))
