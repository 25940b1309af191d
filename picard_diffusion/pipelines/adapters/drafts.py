"""The steps that an adapter has evaluated ahead of the loop."""

import torch
from torch import Tensor

from ...solver.acceptance import Acceptance
from ...solver.faults import not_finite
from ...solver.levels import Level
from ...solver.wavefront import Wavefront
from .call import Call
from .rehearsal import Rehearsal
from .rounds import Rounds


class AdaptedDrafts:
    """Rehearses on the scheduler alone, and predicts from the noise level of each step."""

    def __init__(
        self, rehearsal: Rehearsal, rounds: Rounds, levels: list[Level], dtype: torch.dtype
    ) -> None:
        """`dtype` is the narrowest that the network computes in."""
        self._rehearsal, self._rounds, self._steps = rehearsal, rounds, len(levels)
        self._wavefront = Wavefront(levels, torch.finfo(dtype).eps)
        self._outputs: dict[int, Tensor] = {}

    def distrust(self) -> None:
        self._outputs.clear()
        self._wavefront.distrust()

    def accept(self, call: Call, acceptance: Acceptance) -> Tensor | None:
        if call.step not in self._outputs or not self._is_near(call, acceptance):
            return None
        correction = self._wavefront.correction(call.step, call.x)
        return call.corrected(self._outputs[call.step], correction)

    def run_round(self, call: Call, width: int, acceptance: Acceptance) -> Tensor:
        steps = range(call.step, min(call.step + width, self._steps))
        inputs = self._rehearsal.inputs(call.loop, steps, call.x, self._wavefront.predict)
        outputs, guided = self._rounds.evaluate(call.loop, steps, inputs)
        kept = self._record(call, steps, inputs, guided, acceptance)
        self._outputs = dict(zip(kept, outputs, strict=False))
        return self._outputs[call.step]

    def finish(self) -> None:
        """Every answer was checked as it was given."""

    def _is_near(self, call: Call, acceptance: Acceptance) -> bool:
        return self._wavefront.excess(call.step, call.x, acceptance).item() <= 0  # A NaN fails.

    def _record(
        self, call: Call, steps: range, inputs: Tensor, guided: Tensor, acceptance: Acceptance
    ) -> range:
        """Keep the steps up to the first that holds NaN or infinity."""
        finite = (guided.flatten(1).sum(1) + inputs.flatten(1).sum(1)).isfinite().tolist()
        if not (kept := [*finite, False].index(False)):
            raise not_finite(call.step, self._steps)
        self._wavefront.record(steps[:kept], inputs[:kept], guided[:kept])
        return steps[:kept]
