"""`window="auto"` for one request, from its first step."""

import hashlib
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...objects.flat import is_float
from ...objects.modes import device_of
from ...options import Options
from ...rounds.call import Answered, Call
from ..evaluator import Evaluator
from ..wavefront import Wavefront, finite
from .costs import Costs
from .timings import Timings
from .tuning import USUAL_STEPS, AutomaticWindow


class WindowChooser:
    """Gives the window that was asked for, or chooses one once the first step has run.

    Args:
        steps: How many the loop will take, if that is known once it has begun.
    """

    def __init__(
        self, evaluator: Evaluator, options: Options, steps: Callable[[], int | None]
    ) -> None:
        self._evaluator, self._options, self._steps = evaluator, options, steps
        self._automatic: AutomaticWindow | None = None

    def __call__(self, sampler: Wavefront, first: list[Answered], seconds: float) -> int:
        options, rounds = self._options, self._evaluator.rounds
        survey = options._observer.survey
        if options.window != "auto":
            return options.window
        if options.tolerance == 0 and survey is None:  # No guess would be accepted.
            return 1
        calls, steps = [one.call for one in first], self._steps()
        automatic = self._automatic = self._automatic_window(calls)
        costs = automatic.costs
        request = _digest(calls[0], steps) + ("-close" if costs.skips else "")
        if survey is None and (window := automatic.earlier_window(request)):
            return window
        # Another shape would be compiled, and unknown code tested, at a cost far above a call's.
        may_repeat = not (rounds.is_compiled or rounds.needs_state_test(calls[0].flat))
        is_cheap = automatic.is_cheap(seconds, steps or USUAL_STEPS, may_repeat)
        if steps is None and (is_cheap or survey):
            steps, whole_run = sampler.scout.whole_run(calls[0], first)
            costs.rehearsing = sampler.scout.rehearsal.overhead(whole_run)
        if survey is not None:
            survey(automatic, steps)
        if is_cheap and not rounds.is_compiled:
            automatic.time_wider_rounds()
        window = costs.best_window(steps or USUAL_STEPS)
        automatic.keep(request, window)
        return window

    def review(self, seconds: dict[int, float]) -> None:
        if self._automatic is not None:
            self._automatic.review(seconds)

    def _automatic_window(self, calls: list[Call]) -> AutomaticWindow:
        """Timings go by the shape of the latents, and not by that of a prompt."""
        evaluator, leaves = self._evaluator, calls[0].flat.leaves
        rows = sum(evaluator.rounds.planner.divisible_rows(call.flat) for call in calls)
        samples = [(x.shape, x.dtype) for x in leaves if is_float(x) and x.ndim > 1][:1]
        workers = evaluator.runner.workers, evaluator.runner.ranks
        context = samples, rows, workers, self._options.max_batch_size
        timings = Timings(evaluator.models, device_of(leaves), context)

        def measure(width: int) -> float:
            flats = [call.flat for _ in range(width) for call in calls]
            with evaluator.evaluating(calls[0]):
                evaluator.rounds.prepare(flats)
                start = time.perf_counter()
                finite(evaluator.rounds.run_unchecked(flats))
            return time.perf_counter() - start

        costs = Costs(rows, evaluator.runner.workers, skips=self._options.may_skip)
        return AutomaticWindow(timings, costs, measure)


def _digest(call: Call, steps: int | None) -> str:
    """Tells one seed and prompt from another."""
    tensors = [x for x in call.flat.leaves if isinstance(x, Tensor) and not x.is_complex()]
    sums = [x.sum(dtype=torch.float32) for x in tensors]
    device = device_of(sums)
    values: Any = torch.stack([one.to(device) for one in sums]).tolist() if sums else []
    return hashlib.sha256(repr((values, steps)).encode()).hexdigest()[:12]
