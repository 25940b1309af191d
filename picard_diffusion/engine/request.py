"""One run of a loop: what stands in for its networks, and its report."""

import functools
import statistics
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from ..networks.guards import split_in
from ..objects.flat import CannotParallelize, Flat, cloned
from ..options import Options
from ..report import Report
from ..rounds.call import checked
from ..rounds.deferred import flatten_call
from ..workers.evaluation import delivered, run_everywhere
from ..workers.ranks.world import world_size
from ..workers.runner import Runner
from .controlnets import ControlNets
from .evaluator import Evaluator
from .sampler import Sampler
from .sequential import Sequential, is_finite
from .target import Target
from .wavefront import Wavefront
from .window.chooser import WindowChooser

T = TypeVar("T")

_NEXT_TO_ALL = 0.85
_NOTHING_SKIPPED = (
    'No step could be skipped, so fidelity="close" gained nothing. The network\'s output changes '
    "too much between steps, as it does with fresh noise, Heun's stages, few steps, strong "
    "guidance, or a loop or callback that changes something at every step. Try a sampler such as "
    'Euler, DDIM or UniPC, or use fidelity="same".'
)


class Request:
    """Answers the calls of one loop. Make it just before the loop starts."""

    def __init__(
        self,
        target: Target,
        runner: Runner,
        options: Options,
        make_sampler: Callable[[Target, Evaluator], Sampler] | None = None,
    ) -> None:
        self._target, self._runner, self._options = target, runner, options
        self._thread: int | None = None
        self._sequential: Sequential | None = None
        self._sampler: Sampler | None = None
        self._history: list[Sequence[int]] = []
        self._postponed = 0, ""  # A reason to warn, if the loop has so many steps.
        if options.is_plain(runner.workers):
            self._go_sequential()
        elif runner.workers == 1 and world_size() > 1 and (split := split_in(target.models)):
            self._go_sequential(f"each call needs several ranks, because of {split}")
        else:
            self._evaluator = evaluator = Evaluator(target, runner, options)
            self._history = evaluator.history
            self._chooser = WindowChooser(evaluator, options)
            adaptive = functools.partial(Wavefront, options=options, choose=self._chooser)
            self._sampler = (make_sampler or adaptive)(target, evaluator)
            self._helpers = ControlNets(target.recorder, evaluator)

    @contextmanager
    def answering(self, is_on: bool = True) -> Iterator[None]:
        """Outside this block, and on other threads, the stand-ins pass calls straight on."""
        before, self._thread = self._thread, threading.get_ident() if is_on else None
        try:
            yield
        finally:
            self._thread = before

    def run(self, loop: Callable[[], T]) -> T:
        """Run the loop, with its calls answered and its operations recorded."""
        recorder = self._target.recorder
        try:
            try:
                if not self.is_sequential:
                    recorder.start()
                with self.answering():
                    return loop()
            finally:
                recorder.stop()
        except BaseException:  # It may have interrupted the first try.
            recorder.stop()
            raise

    @property
    def is_sequential(self) -> bool:
        return self._sequential is not None

    @property
    def steps(self) -> int:
        counter = self._sequential or self._sampler
        return counter.steps if counter else 0

    @property
    def rounds(self) -> int:
        return len(self._history)

    def catch_up(self) -> None:
        """Check the answers that the device had not been waited for."""
        if self._sequential is not None:
            self._sequential.catch_up()

    def release(self) -> None:
        """Free the evaluations that are held for later steps. The loop can go on without them."""
        if self._sampler is not None:
            self._sampler.release()

    def call(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        """Stands for a call of the named network."""
        network = self._target.networks[name]
        if threading.get_ident() != self._thread:
            return network(*args, **kwargs)
        if name not in self._target.helpers:
            return self._call(name, *args, **kwargs)
        if self._sequential is None:
            with self._or_sequentially():
                return self._helpers.defer(name, network, args, kwargs, self._call)
        return network(*args, **kwargs)

    def report(self) -> Report:
        """The request's report, after any last warning. Call it once, when the loop has ended."""
        window, interpolated = 1, 0
        if 0 < self._postponed[0] <= self.steps:
            _warn_of_sequence(self._postponed[1])
        self.catch_up()
        if (sampler := self._sampler) is not None:
            self._chooser.review(self._evaluator.seconds | self._sequential_seconds())
            interpolated = sampler.interpolated
            has_gained = interpolated > 0 or any(len(steps) > 1 for steps in self._history)
            window = sampler.window if has_gained or not self.is_sequential else 1
            if (text := self._final_warning(sampler, has_gained)) is not None:
                warnings.warn(text, RuntimeWarning, stacklevel=2)
        runner, is_stock = self._runner, self._options._observer.wants_stock
        return Report._of(
            self._history,
            steps=self.steps,
            interpolated=interpolated,
            window=window,
            devices=1 if is_stock else max(runner.workers, runner.ranks),
            ranks=runner.ranks,
            messages=runner.messages,
        )

    def _call(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        if self._sequential is None:
            with self._or_sequentially():
                flat = flatten_call(name, args, kwargs)  # A helper's part in it goes on the tape.
                answer = self._target.recorder.unrecorded(self._answer, name, flat)
                return delivered(answer, args, kwargs)
        assert self._sequential is not None
        self._options._observer.checkpoint()
        if self._options._observer.wants_warm_up and not self.steps:
            run_everywhere(self._runner, checked(flatten_call(name, args, kwargs)))
        network = self._target.networks[name]
        if name in self._target.helpers:
            return network(*args, **kwargs)
        return self._sequential.call(network, args, kwargs)

    def _answer(self, name: str, flat: Flat) -> Flat:
        assert self._sampler is not None
        target, was_edited = self._target, self._evaluator.follow_edits()
        answer = self._sampler.answer(checked(flat), was_edited).map(cloned)
        target.recorder.answer(answer, name in target.helpers)
        if self._sampler.met_nan and target.on_nan and not is_finite(answer.leaves):
            target.on_nan(self.steps - 1)
        return answer

    @contextmanager
    def _or_sequentially(self) -> Iterator[None]:
        """A block that answers out of turn. If it cannot, the rest of the loop runs as it is."""
        try:
            yield
        except CannotParallelize as reason:
            if self._options.depth is not None:
                raise ValueError(f"depth cannot be used: {reason}. Omit depth.") from None
            self._go_sequential(str(reason), reason.unless_under)

    def _go_sequential(self, reason: str = "", unless_under: int = 0) -> None:
        self._target.recorder.stop()
        self.release()
        if self._history and self._history[-1][0] >= self.steps:  # Its answers go unused.
            self._history.pop()
        self._sequential = Sequential(self._history, self.steps, self._target.on_nan)
        if unless_under:
            self._postponed = unless_under, reason
        elif reason:
            _warn_of_sequence(reason)

    def _sequential_seconds(self) -> dict[int, float]:
        seconds = self._sequential.seconds if self._sequential and self._runner.workers == 1 else []
        return {1: statistics.median(seconds)} if seconds else {}

    def _final_warning(self, sampler: Sampler, has_gained: bool) -> str | None:
        if not self.steps and not self.is_sequential:
            return "Nothing ran in parallel: the loop never called the network that it was given."
        may_gain = self.steps > 2 and not self.is_sequential
        if (sampler.window > 1 or self._options.may_skip) and may_gain:
            if (hook := self._evaluator.passing_hook) and len(self._history) >= self.steps:
                return f"Sampled sequentially: the loop keeps adding and removing the hook {hook}."
            if self._evaluator.edits >= self.steps - 1:
                return (
                    "Sampled sequentially: the loop changes the network at every step (it sets "
                    f"{self._evaluator.last_edit})."
                )
            is_stuck = sampler.window > 1 and not has_gained
            if is_stuck or (sampler.obstacle and len(self._history) >= _NEXT_TO_ALL * self.steps):
                reason = sampler.obstacle or "each step takes another way through its code"
                return f"Sampled sequentially: the loop could not be foreseen: {reason}."
        if may_gain and self._options.may_skip and not sampler.interpolated:
            return sampler.warning() or _NOTHING_SKIPPED
        return sampler.warning()


def _warn_of_sequence(reason: str) -> None:
    warnings.warn(f"Sampling sequentially: {reason}.", RuntimeWarning, stacklevel=2)
