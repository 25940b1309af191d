"""The paper's Algorithm 2 inside a pipeline's own loop."""

import inspect
import math
import warnings
from itertools import islice
from typing import Any

from torch import Tensor

from ..engine.drafts import Drafts
from ..engine.evaluator import Evaluator
from ..engine.scout import Scout
from ..engine.sequential import is_finite
from ..engine.target import Target
from ..objects.flat import CannotParallelize, Flat, is_float
from ..objects.rng import PrivateStreams
from ..options import Options
from ..rounds.call import Answered, Call, snapshot
from ..scheduler import PicardScheduler
from ..solver.acceptance import Acceptance
from ..solver.diagonal import diagonal
from ..solver.faults import not_finite
from ..solver.grid import slices_of
from ..solver.levels import widen
from ..tape.operations import Operation
from .schedulers import planned_steps

_NOT_ONCE = "the loop does not call its network and its scheduler once in each step"
_CONVERGED = 0.05  # The RMS by which the last iteration may still move a point.


def check_depth(pipe: Any, options: Options) -> None:
    scheduler = getattr(pipe, "scheduler", None)
    if options.depth is not None and not isinstance(scheduler, PicardScheduler):
        raise ValueError(
            f"depth needs the time slices of PicardScheduler, not {type(scheduler).__name__}. "
            "Omit depth, or set pipe.scheduler = PicardScheduler.from_config(pipe.scheduler.config)"
        )


class FixedDepth:
    """Runs the whole diagonal after the first step, then answers with the scores of its last pass.

    Each wave is one replay of the loop, in which `_step` stands for the scheduler's. It turns the
    last round's answers into scores and the scores into new points, so the replay's calls are the
    next round. On the final scores the real loop walks along the final iterate.
    """

    interpolated, met_nan, obstacle = 0, False, None  # It raises on NaN by itself.

    def __init__(self, scheduler: Any, depth: int, target: Target, evaluator: Evaluator) -> None:
        self._scheduler, self._depth, self._evaluator = scheduler, depth, evaluator
        self._drafts, self._may_edit = Drafts(Acceptance("auto")), target.may_edit
        self._scout = Scout(target.recorder, self._drafts)  # They stay empty, and number the calls.
        self._evaluated: dict[int, Answered] = {}
        self.steps, self._has_warned = 0, False

    @property
    def window(self) -> int:
        return max(map(len, self._evaluator.history), default=1)

    def answer(self, flat: Flat, was_edited: bool) -> Flat:
        call = self._scout.real_call(flat)
        if call.place:
            raise CannotParallelize(_NOT_ONCE)
        answer = self._later_answer(call, was_edited) if call.step else self._evaluated_now(call)
        self._drafts.record(call, answer)
        self._check_finite(call.step, answer)
        self.steps += 1
        return answer

    def release(self) -> None:
        """Every evaluation is needed until its step has been answered."""

    def warning(self) -> None:
        """Give no warning at the end: one has come at the step that did not converge."""

    def _evaluated_now(self, call: Call) -> Flat:
        return self._evaluator.run_round([call], 1, in_turn=True)[0]

    def _later_answer(self, call: Call, was_edited: bool) -> Flat:
        if call.step == 1:
            self._scout.find_latents(call, self._drafts.recent)
            self._run_diagonal(self._drafts.recent[0], call)
        known = self._evaluated.get(call.step)
        if was_edited or not (known and _is_alike(call, known.call)):
            if self._may_edit():
                raise CannotParallelize(
                    "a callback changed the conditioning or the network, but a fixed depth "
                    "evaluates every step before the second callback"
                )
            # The loop itself has changed, as where a ControlNet ends.
            self._run_diagonal(Answered(call, self._evaluated_now(call)), call)
        evaluated, answer = self._evaluated.pop(call.step)
        change = widen(_sample(call)) - _sample(evaluated)
        self._check_convergence(call.step, change)
        slope = self._scheduler._level(self._offset + call.step).slope_at_fixed_score
        return answer.map(lambda y: _shifted(y, slope * change) if is_float(y) else y)

    def _run_diagonal(self, first: Answered, present: Call) -> None:
        """Evaluate every step after `first`, which is the present one or the one before it."""
        self._first, self._present, self._evaluated = first, present, {first.call.step: first}
        start, most = first.call.step, len(self._scheduler.timesteps)
        self._times: list[int] = []
        self._active, self._slices = range(0), [range(most)]
        self._entries: dict[int, Tensor] = {}
        self._points: dict[int, Tensor] = {}
        count = len(self._replayed(most))
        if count != len(self._times):
            raise CannotParallelize(_NOT_ONCE)
        self._offset, grid = self._times[0] - start, self._scheduler._grid
        self._slices = slices_of(grid.slice_starts, self._times[0], self._times[0] + count)
        self._entries.clear()
        for active in diagonal(len(self._slices), self._depth + 1):
            begin, end = max(1, self._slices[active[0]].start), self._slices[active[-1]].stop
            if wave := self._replayed(min(count, end + 1))[begin:end]:
                answers = self._evaluator.run_round(wave, len(wave))
                self._evaluated |= {x.call.step: x for x in map(Answered, wave, answers)}
            self._active = active

    def _replayed(self, width: int) -> list[Call]:
        """The loop's calls, one a step. The last slices go on from where the last wave left off."""
        self._times.clear()
        self._old, streams = (dict(self._entries), dict(self._points)), PrivateStreams()
        is_again = self._first.call is not self._present

        def run_method(operation: Operation, args: Any, kwargs: dict[str, Any]) -> Any:
            method = getattr(PicardScheduler, operation.kind[0].__name__)
            if method is not PicardScheduler.step:
                return method(*args, **kwargs)
            _, output, time, x, *rest = inspect.signature(method).bind(*args, **kwargs).args
            generator = kwargs.get("generator", [*rest, None][0]) or streams.default(x.device)
            real = operation.made[0].get() if is_again and not self._times else None
            return self._step(output, time, x, generator, real)

        def guess(call: Call) -> Flat:
            return self._evaluated.get(call.step, self._first).answer

        replay = self._scout.replay(self._present, run_method, is_again)
        steps = islice(self._scout.steps(self._first.call, guess, replay), width + 1)
        return [call for calls in steps for call in calls]

    def _step(
        self, output: Tensor, timestep: Any, sample: Tensor, generator: Any, real: Tensor | None
    ) -> Tensor:
        """`real` is the result of a step that the loop has made, whose noise is drawn already."""
        scheduler, (entries, points), step = self._scheduler, self._old, len(self._times)
        self._times.append(index := scheduler._index(timestep))
        self._points[step], x = sample, widen(sample)
        noise = scheduler._draw(index, sample, generator) if real is None else None
        number = next(n for n, steps in enumerate(self._slices) if step in steps)
        if number in self._active:  # Otherwise it is done, or new and stays at its first point.
            score = scheduler._level(index).score(widen(points[step]), widen(output))
            x = scheduler._advance(index, x, score, noise) if real is None else real
        if step == self._slices[number][-1]:
            if number in self._active:
                self._entries[number + 1] = x
            x = (entries if number + 1 in self._active else self._entries).get(number + 1, x)
        return x.to(sample.dtype)

    def _check_finite(self, step: int, answer: Flat) -> None:
        if not is_finite(answer.leaves):
            error = not_finite(step, planned_steps(self._scheduler) or step + 1)
            raise FloatingPointError(f"{error} Or depth={self._depth} diverged: raise or omit it.")

    def _check_convergence(self, step: int, change: Tensor) -> None:
        gap = float(change.flatten(1).square().mean(1).max().sqrt())
        if _CONVERGED < gap < math.inf and not self._has_warned:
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


def _is_alike(call: Call, evaluated: Call) -> bool:
    own = Call(snapshot(call.flat, [evaluated]))
    own.set_boxes(call.boxes)
    return own.differs_only_in_latents(evaluated)
