"""The paper's Algorithm 2 inside a pipeline's own loop."""

import warnings
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from ..engine.drafts import Drafts
from ..engine.evaluator import Evaluator
from ..engine.scout import Scout
from ..engine.target import Target
from ..objects.flat import CannotParallelize, Flat, is_float
from ..options import Options
from ..rounds.call import Answered, Call, snapshot
from ..scheduler import PicardScheduler
from ..solver.acceptance import Acceptance
from ..solver.diagonal import diagonal
from ..solver.faults import not_finite
from ..solver.grid import slices_of
from ..solver.levels import widen

_CONVERGED = 0.05  # The RMS by which the last iteration may still move a point.


def check_depth(pipe: Any, options: Options) -> None:
    scheduler = getattr(pipe, "scheduler", None)
    if options.depth is not None and not isinstance(scheduler, PicardScheduler):
        raise ValueError(
            f"depth needs the time slices of PicardScheduler, not {type(scheduler).__name__}. "
            "Omit depth, or set pipe.scheduler = PicardScheduler.from_config(pipe.scheduler.config)"
        )


class FixedDepth:
    """Runs the whole diagonal at the first step, then answers with the scores of its last pass.

    Each wave is one rehearsal of the loop, in which `_step` stands for the scheduler's. It turns
    the last round's answers into scores and the scores into new points, so the rehearsal's calls
    are the next round. On the final scores the real loop walks along the final iterate.
    """

    interpolated, met_nan = 0, False  # It raises on NaN by itself.
    obstacle: str | None = None

    def __init__(self, scheduler: Any, depth: int, target: Target, evaluator: Evaluator) -> None:
        self._scheduler, self._depth, self._evaluator = scheduler, depth, evaluator
        drafts = Drafts(Acceptance("auto"))  # It stays empty, and numbers the calls.
        self._scout, self._finder = Scout(target.rehearsal, drafts), drafts.finder
        self._evaluated: dict[int, Answered] = {}
        self.steps, self._has_warned = 0, False

    @property
    def window(self) -> int:
        return max(map(len, self._evaluator.history), default=1)

    def answer(self, flat: Flat, was_edited: bool) -> Flat:
        if not self.steps:
            self._run_diagonal(Call(snapshot(flat, [])))
        step, (evaluated, answer) = self.steps, self._evaluated.pop(self.steps)
        call = self._finder.located(Call(snapshot(flat, [evaluated])))
        if step and (was_edited or not call.differs_only_in_latents(evaluated)):
            raise CannotParallelize(
                "a callback changed the conditioning or the network, but a fixed depth evaluates "
                "every step before the first callback"
            )
        self.steps += 1
        change = widen(_sample(call)) - _sample(evaluated)
        slope = self._scheduler._level(self._offset + step).slope_at_fixed_score
        answer = answer.map(lambda y: _shifted(y, slope * change) if is_float(y) else y)
        self._check(step, answer, change)
        return answer

    def release(self) -> None:
        """Every evaluation is needed until its step has been answered."""

    def warning(self) -> None:
        """Give no warning at the end: one has come at the step that did not converge."""

    def _run_diagonal(self, first: Call) -> None:
        self._blank = _blank_answer(first, self._evaluator.models[0].config.out_channels)
        self._times: list[int] = []
        self._active, self._slices = range(0), [range(len(self._scheduler.timesteps))]
        self._entries: dict[int, Tensor] = {}
        self._points: dict[int, Tensor] = {}
        self._scout.find_latents(first, [Answered(first, self._blank)])
        calls = self._rehearse(first, len(self._scheduler.timesteps))
        if not self._times or len(calls) != len(self._times):
            raise CannotParallelize("the loop does not call its network once in each step")
        self._offset, count = self._times[0], len(calls)
        self._slices = slices_of(
            self._scheduler._grid.slice_starts, self._offset, self._offset + count
        )
        self._entries.clear()
        for active in diagonal(len(self._slices), self._depth + 1):
            steps = range(self._slices[active[0]].start, self._slices[active[-1]].stop)
            wave = self._rehearse(first, min(count, steps.stop + 1))[steps.start : steps.stop]
            answers = self._evaluator.run_round(wave, len(wave))
            self._evaluated |= dict(zip(steps, map(Answered, wave, answers), strict=True))
            self._active = active

    def _rehearse(self, first: Call, width: int) -> list[Call]:
        """The loop's calls, one a step. The last slices go on from where the last wave left off."""
        self._times.clear()
        self._old = dict(self._entries), dict(self._points)

        def step(output: Tensor, t: Any, x: Tensor, generator: Any = None, **how: bool) -> Any:
            x = self._step(output, t, x, generator)
            return SimpleNamespace(prev_sample=x) if how.get("return_dict", True) else (x,)

        def guess(call: Call) -> Flat:
            copies: Any = self._scout.rehearsal.scope
            vars(copies.of(self._scheduler))["step"] = step
            call.step, call.place = call.index, 0
            known = self._evaluated.get(call.index)
            return known.answer if known else self._blank

        return self._scout.calls(first, range(width + 1), guess)

    def _step(self, output: Tensor, timestep: Any, sample: Tensor, generator: Any) -> Tensor:
        scheduler, (entries, points), step = self._scheduler, self._old, len(self._times)
        self._times.append(index := scheduler._index(timestep))
        self._points[step], x = sample.clone(), widen(sample)
        noise = scheduler._draw(index, sample, generator)
        number = next(n for n, steps in enumerate(self._slices) if step in steps)
        if number in self._active:  # Otherwise it is done, or new and stays at its first point.
            score = scheduler._level(index).score(widen(points[step]), widen(output))
            x = scheduler._advance(index, x, score, noise)
        if step == self._slices[number][-1]:
            if number in self._active:
                self._entries[number + 1] = x
            x = (entries if number + 1 in self._active else self._entries).get(number + 1, x)
        return x.to(sample.dtype, copy=True)  # The loop may write to it.

    def _check(self, step: int, answer: Flat, change: Tensor) -> None:
        output = next(filter(is_float, answer.leaves))
        gap = change.flatten(1).square().mean(1).max().sqrt()
        is_finite, gap = torch.stack([output.isfinite().all().to(gap.dtype), gap]).tolist()
        if not is_finite:
            error = not_finite(step, self._slices[-1].stop)
            raise FloatingPointError(f"{error} Or depth={self._depth} diverged: raise or omit it.")
        if gap > _CONVERGED and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"depth={self._depth} did not converge: the last iteration still moved step "
                f"{step} by {gap:.2g}. Such a result is garbage, not a rougher image. Raise "
                "depth, or omit it for the adaptive wavefront.",
                RuntimeWarning,
                stacklevel=2,
            )


def _sample(call: Call) -> Tensor:
    return next(x for x in call.flat.leaves if is_float(x) and x.ndim > 1)


def _shifted(output: Tensor, shift: Tensor) -> Tensor:
    """Channels beyond the output's are an inpainting model's mask."""
    return (output + shift[:, : output.shape[1]]).to(output.dtype)


def _blank_answer(call: Call, channels: int) -> Flat:
    """Zeros in the form of a UNet's output, for steps that have not been evaluated yet."""
    zeros = torch.zeros_like(_sample(call)[:, :channels])
    wants_dict = call.flat.build().main.kwargs.get("return_dict", True)
    return Flat.of(SimpleNamespace(sample=zeros) if wants_dict else (zeros,))
