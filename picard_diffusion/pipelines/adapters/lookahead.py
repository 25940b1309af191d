"""The adaptive wavefront: answering the loop from steps that were evaluated ahead of it."""

import warnings

import torch
from torch import Tensor

from ...solver.faults import not_finite
from ...solver.levels import Level
from ...solver.stability import swings
from ...solver.wavefront import Wavefront
from .call import Call
from .families import Family
from .rehearsal import Rehearsal
from .rounds import Rounds


class LookAhead:
    """Answers a step from an evaluation near its input, or else runs a round from that step.

    The stock loop makes every real update, so a bad guess costs a round and never the image.
    """

    def __init__(
        self,
        first: Call,
        family: Family,
        rounds: Rounds,
        levels: list[Level],
        window: int,
        tolerance: float,
    ) -> None:
        self.window = rounds.widest = window
        self._rounds, self._steps = rounds, len(levels)
        self._wavefront = Wavefront(levels, window, tolerance, torch.finfo(first.sample.dtype).eps)
        self._rehearsal = Rehearsal(family, first.loop)
        self._outputs: dict[int, Tensor] = {}
        self._changes_in_a_row = 0
        self._is_exact = window == 1 or tolerance == 0
        self._last_inputs: list[Tensor] = []

    def answer(self, call: Call, changed: bool) -> Tensor:
        x = call.x
        self._watch_stability(call.step, x)
        if changed:
            self._outputs.clear()
            self._wavefront.distrust()
            self._changes_in_a_row += 1
        else:
            self._changes_in_a_row = 0
        if call.step in self._outputs:
            correction = self._wavefront.accept(call.step, x)
            if correction is not None:
                return call.corrected(self._outputs[call.step], correction)
        self._run_round(call, x)
        return self._outputs[call.step]

    def _watch_stability(self, step: int, x: Tensor) -> None:
        """Swings that die down do no harm, so only the last steps count."""
        if self._is_exact or step < self._steps - 3:
            return
        self._last_inputs.append(x.clone())
        if len(self._last_inputs) == 3 and swings(*self._last_inputs):
            warnings.warn(
                "The scheduler is unstable here: its last steps swing back and forth. That spoils "
                "the sequential image too, and this one may be far from it. Lower the guidance, "
                "take more steps, or use a scheduler of lower order, such as DDIM or Euler.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _run_round(self, call: Call, x: Tensor) -> None:
        loop, rounds = call.loop, self._rounds
        steps = self._wavefront.next_steps(call.step)
        if self._changes_in_a_row > 1:  # A callback that rewrites every step voids all guesses.
            steps = steps[:1]
        inputs = x[None]
        if len(steps) > 1:
            inputs = self._rehearsal.inputs(loop, steps, x, self._wavefront.predict)
        outputs, guided = rounds.evaluate(loop, steps, inputs)
        finite = (guided.flatten(1).sum(1) + inputs.flatten(1).sum(1)).isfinite().tolist()
        kept = [*finite, False].index(False)
        if not kept:
            raise not_finite(call.step, self._steps)
        self._outputs = dict(zip(steps[:kept], outputs, strict=False))
        self._wavefront.record(steps[:kept], inputs[:kept], guided[:kept])
