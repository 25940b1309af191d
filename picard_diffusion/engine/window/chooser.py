"""`window="auto"` for one request, from its first step."""

import hashlib
import time
from typing import Any

import torch
from torch import Tensor

from ...networks.parts import one_survey
from ...objects.flat import is_float
from ...objects.modes import device_of
from ...options import Options
from ...rounds.call import Call
from ..evaluator import Evaluator
from ..wavefront import finite
from .costs import Costs
from .load import Load
from .timings import Timings
from .tuning import ONE_DEVICE, USUAL_STEPS, AutomaticWindow

#: A network whose weights times the numbers of its latents are fewer leaves any device mostly idle.
_SMALL = 2e9
#: On a GPU, a network with this many weights takes about a second over each new shape of batch.
_LARGE = 3e8


class _BusyMachine(Exception):
    """A timing says more about the machine's other work than about the network."""


class WindowChooser:
    """Gives the window that was asked for, or chooses one once the first step has run."""

    def __init__(self, evaluator: Evaluator, options: Options) -> None:
        self._evaluator, self._options = evaluator, options
        self._chosen: tuple[AutomaticWindow, str, int] | None = None

    def __call__(self, calls: list[Call], seconds: float, steps: int | None) -> int:
        """The window of a loop whose first step had these calls, and took this long."""
        options = self._options
        if options.window != "auto":
            return options.window
        if options.tolerance == 0 and options._observer.survey is None:  # No guess would pass.
            return 1
        steps = steps or USUAL_STEPS
        automatic, window = self._choose(calls, seconds, steps)
        automatic.explain(window)
        if window == ONE_DEVICE:
            self._evaluator.runner.workers = 1
            self._evaluator.seconds.clear()
            seconds = automatic.timings.alone or seconds
            _, window = self._choose(calls, seconds, steps)
        return max(1, window)

    def review(self, seconds: dict[int, float]) -> None:
        """Learn from the request's real rounds, unless it was copying networks in many of them."""
        if self._chosen and not (self._evaluator.has_threads and self._evaluator.edits > 1):
            automatic, request, steps = self._chosen
            automatic.review(request, seconds, steps)

    def _choose(self, calls: list[Call], seconds: float, steps: int) -> tuple[AutomaticWindow, int]:
        automatic = self._automatic_window(calls)
        request = _digest(calls[0], steps) + ("-close" if automatic.costs.skips else "")
        self._chosen = automatic, request, steps
        window = None if self._options._observer.survey else automatic.earlier_window(request)
        if window is not None:
            return automatic, window
        try:
            _require_quiet(self._evaluator, self._options, self._evaluator.load, seconds)
            window = self._timed_window(automatic, calls[0], seconds, steps)
        except _BusyMachine:
            return automatic, automatic.guess(request, steps, self._is_small(calls))
        return automatic, automatic.keep(request, window)

    def _timed_window(
        self, automatic: AutomaticWindow, call: Call, seconds: float, steps: int
    ) -> int:
        rounds, survey = self._evaluator.rounds, self._options._observer.survey
        # A new shape of these, or a test of unknown code, costs far more than a call.
        is_on_host = device_of(call.flat.leaves).type == "cpu"
        may_widen = not rounds.is_compiled and (is_on_host or self._weights() < _LARGE)
        may_repeat = may_widen and not rounds.needs_state_test(call.flat)
        is_cheap = automatic.is_cheap(seconds, steps, may_repeat)
        if survey is None:
            automatic.time_threads(steps)
            if automatic.threads_lose(steps):
                return ONE_DEVICE
        if survey is not None:
            survey(automatic, steps)
        if is_cheap and may_widen:
            automatic.time_wider_rounds()
        return automatic.costs.best_window(steps)

    def _automatic_window(self, calls: list[Call]) -> AutomaticWindow:
        """The rules for this set-up. Timings go by the shape of the latents, not of a prompt."""
        evaluator, options, leaves = self._evaluator, self._options, calls[0].flat.leaves
        rows = sum(evaluator.rounds.planner.divisible_rows(call.flat) for call in calls)
        samples = [(x.shape, x.dtype) for x in _latents_of(calls[0])]
        workers, ranks = evaluator.runner.workers, evaluator.runner.ranks
        context = samples, rows, (workers, ranks), self._options.max_batch_size
        with one_survey(evaluator.models, evaluator.survey):
            timings = Timings(evaluator.models, device_of(leaves), context)

        def measure(width: int) -> float:
            flats = [call.flat for _ in range(width) for call in calls]
            with evaluator.evaluating(calls[0]):
                evaluator.rounds.prepare(flats)
                with Load() as load:
                    start = time.perf_counter()
                    finite(evaluator.rounds.run_unchecked(flats))
                    seconds = time.perf_counter() - start
            if workers == 1:
                _require_quiet(evaluator, options, load, seconds)
            return seconds

        def measure_alone(width: int) -> float:
            evaluator.runner.workers = 1
            try:
                return measure(width)
            finally:
                evaluator.runner.workers = workers

        costs = Costs(rows, workers, skips=self._options.may_skip)
        return AutomaticWindow(
            timings, costs, measure, measure_alone if evaluator.has_threads else None
        )

    def _is_small(self, calls: list[Call]) -> bool:
        work = self._weights() * sum(x.numel() for call in calls for x in _latents_of(call))
        return 0 < work < _SMALL and not self._evaluator.rounds.is_compiled

    def _weights(self) -> int:
        return sum(map(Tensor.numel, self._evaluator.survey.weights))


def _require_quiet(evaluator: Evaluator, options: Options, load: Load, seconds: float) -> None:
    """Raise if other work has spoilt a timing.

    Several workers on a few cores are each other's load, and `tune` was asked to time.
    """
    is_alone = evaluator.runner.workers == evaluator.runner.ranks == 1
    if is_alone and options._observer.survey is None and load.has_spoilt(seconds):
        raise _BusyMachine


def _latents_of(call: Call) -> list[Tensor]:
    """The first argument that could be the latents, if there is one."""
    return [x for x in call.flat.leaves if is_float(x) and x.ndim > 1][:1]


def _digest(call: Call, steps: int) -> str:
    """A short name that tells one seed and prompt from another."""
    tensors = [x for x in call.flat.leaves if isinstance(x, Tensor) and not x.is_complex()]
    sums = [x.sum(dtype=torch.float32) for x in tensors]
    device = device_of(sums)
    values: Any = torch.stack([one.to(device) for one in sums]).tolist() if sums else []
    return hashlib.sha256(repr((values, steps)).encode()).hexdigest()[:12]
