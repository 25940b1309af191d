"""Judging all of a round's steps with one read from the device."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ...execution.trees import read
from ...solver.acceptance import Acceptance
from .call import Call
from .drafts import AdaptedDrafts


class ForeseenDrafts(AdaptedDrafts):
    """For a loop that a rehearsal follows exactly, on a device that the host would wait for.

    While the device still works on a round, the loop's next steps are rehearsed on its outputs,
    which tells how many the loop will accept. The loop's real inputs are audited with the next
    read. Should the rehearsal have erred, each later step is read on its own.
    """

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._will_accept: dict[int, bool] = {}
        self._audits: list[Tensor] = []
        self._has_erred = False

    def finish(self) -> None:
        self._read([])

    def _is_near(self, call: Call, acceptance: Acceptance) -> bool:
        if call.step not in self._will_accept:
            return super()._is_near(call, acceptance)
        if self._will_accept[call.step]:
            self._audits.append(self._wavefront.is_roughly_near(call.step, call.x, acceptance))
        return self._will_accept[call.step]

    def _record(
        self, call: Call, steps: range, inputs: Tensor, guided: Tensor, acceptance: Acceptance
    ) -> range:
        self._will_accept = {}
        if not self._has_erred:
            self._wavefront.record(steps, inputs, guided)
            path = self._rehearsal.inputs(call.loop, steps, call.x, self._wavefront.predict)
            excesses = (
                self._wavefront.excess(step, x, acceptance)
                for step, x in zip(steps[1:], path[1:], strict=True)
            )
            is_finite = torch.isfinite(inputs.sum() + guided.sum())
            all_finite, *near = self._read([is_finite, *(excess <= 0 for excess in excesses)])
            if all_finite:
                self._will_accept = {} if self._has_erred else dict(enumerate(near, steps[0] + 1))
                return steps
            self._wavefront.distrust()
        return super()._record(call, steps, inputs, guided, acceptance)

    def _read(self, verdicts: list[Tensor]) -> list[bool]:
        audits, self._audits = self._audits, []
        values = read([*verdicts, *audits])
        if not all(values[len(verdicts) :]):
            self._has_erred = True
            warnings.warn(
                "The loop left the path that its scheduler and generator foretold, so this image "
                "may differ from the sequential one. If another thread draws random numbers, give "
                "each call a generator of its own.",
                RuntimeWarning,
                stacklevel=2,
            )
        return values[: len(verdicts)]
