"""One run of a loop: the handlers that stand in for its networks, and its report."""

import math
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ..execution.batch import Runner
from ..execution.evaluation import Networks
from ..execution.flat import Flat, Unfit, is_float, own
from ..execution.guards import cache_in, refuse
from ..execution.merging import rows_of
from ..execution.options import Options
from ..execution.probe import StatefulError, require_stateless
from ..execution.ranks.link import LostRankError
from ..execution.ranks.split import is_from_another_rank
from ..execution.rounds import Rounds
from ..execution.tuning import AutomaticWindow
from ..execution.watch import NetworkWatch
from ..solver.levels import widen
from ..solver.lookahead import LookAhead
from ..solver.report import Report
from .call import Call, flattened
from .deferred import Pending
from .drafts import Draft, ReplayDrafts, finite
from .hooks import HookWatch
from .isolation import Isolation
from .latents import as_rows
from .rehearsal import Rehearsal, Twin
from .sequential import Sequential
from .tuning import Trial

_NO_REPEAT = (
    "the loop does not repeat itself when it runs again (draw noise from a generator made inside "
    "it or from torch's global stream, and keep its state inside it)"
)


@dataclass(frozen=True)
class Subject:
    """What is replayed.

    Attributes:
        models: All whose attributes decide what the networks compute.
        is_familiar: Whether networks made of diffusers' own code can go without a test.
        steps: How many the loop will take, if that is known once it has begun.
        obstacle: What, in the networks as the loop has set them up, forbids looking ahead.
    """

    networks: Networks
    models: list[Any]
    twin: Twin
    isolation: Isolation
    is_familiar: bool = False
    steps: Callable[[], int | None] = lambda: None
    obstacle: Callable[[], str | None] = lambda: None


class Replay:
    """Answers the real loop and its rehearsals alike. Make it just before the loop starts."""

    def __init__(self, subject: Subject, runner: Runner, options: Options | None) -> None:
        """With no options, the loop's calls are passed on as they are."""
        self._subject, self._runner, self._options = subject, runner, options or Options()
        self._thread: int | None = None
        self._history: list[range] = []
        self._sampler: LookAhead | None = None
        self._automatic: AutomaticWindow | None = None
        self._sequential: Sequential | None = None
        self._templates: dict[Any, Flat] = {}
        self._was_edited = self._has_warned = False
        self._steps, self._window = 0, 1
        self._blocker: str | None = None
        self._is_plain = options is None or options.is_plain(runner.ranks)
        self._met_nan = False
        self._tested: set[tuple[str, ...]] = set()
        if options is None or self._is_plain:
            self._sequential = Sequential(runner, self._history)
            return
        refuse(cache_in(subject.models))
        self._watch = NetworkWatch(subject.models)
        self._hooks = HookWatch(subject.models)
        self._rehearsal = Rehearsal(subject.twin, subject.isolation, self._watch, self._hooks)
        self._rounds = Rounds(subject.networks, subject.models, runner, options.max_batch_size)
        self._drafts = ReplayDrafts(self._rehearsal, self._evaluate)

    def __enter__(self) -> None:
        self._thread = threading.get_ident()

    def __exit__(self, *_: object) -> None:
        """From now on the stand-ins pass calls straight on."""
        self._thread = None
        self._release()

    @property
    def may_have_failed(self) -> bool:
        """Whether the last answer can hold NaN or infinity."""
        return self._met_nan or self.is_sequential

    @property
    def is_sequential(self) -> bool:
        return self._sequential is not None

    @property
    def steps(self) -> int:
        return self._sequential.steps if self._sequential else self._steps

    def call(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        """Stands for a call of the named network."""
        network = self._subject.networks.by_name[name]
        if threading.get_ident() != self._thread:
            return network(*args, **kwargs)
        if self._sequential is not None:
            return self._sequential.call(network, args, kwargs)
        if self._rehearsal.is_running:
            return self._rehearsal.call(name, args, kwargs)
        try:
            return self._answer(flattened(name, args, kwargs)).map(own).build()
        except Unfit as unfit:
            reason = str(unfit)
        output = self._go_sequential().call(network, args, kwargs)  # It may raise in its own right.
        if reason:
            warnings.warn(f"Sampling sequentially: {reason}.", RuntimeWarning, stacklevel=2)
        return output

    def defer(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        """Stands for a call of a helper, whose outputs go to the next network call."""
        helper = self._subject.networks.by_name[name]
        if self._sequential is not None or threading.get_ident() != self._thread:
            return helper(*args, **kwargs)
        try:
            call = Flat.of((name, args, kwargs))
            if call.shapes not in self._templates and not self._rehearsal.is_running:
                with self._evaluating():
                    output = Flat.of(helper(*args, **kwargs))
                template = output.map(lambda x: x.new_empty(0) if is_float(x) else x)
                self._templates[call.shapes] = template
            template = self._templates.get(call.shapes) or [*self._templates.values()][-1]
        except Unfit as reason:
            if self._rehearsal.is_running:
                raise
            self._go_sequential()
            self._warn(f"Sampling sequentially: {reason}.")
            return helper(*args, **kwargs)

        def make() -> Any:
            if self._sequential is not None:
                return helper(*call.build()[1], **call.build()[2])
            return self.call(name, *call.build()[1], **call.build()[2])

        return Pending(call, make).promise(template)

    def report(self) -> Report:
        if self._automatic is not None:
            self._automatic.review(self._history)
        if self._sampler is not None:
            self._sampler.finish()
        if not self.steps and not self._is_plain:
            self._warn("Nothing ran in parallel: the loop never called the network that it has.")
        elif self._window > 1 and self.steps > 2 and max(map(len, self._history)) == 1:
            self._warn(f"Sampled sequentially: the loop could not run ahead ({self._blocker}).")
        counts = {"ranks": self._runner.ranks, "messages": self._runner.messages}
        return Report._of(self._history, steps=self.steps, window=self._window, **counts)

    def _answer(self, flat: Flat) -> Flat:
        drafts = self._drafts
        if hook := self._hooks.added():
            raise Unfit(f"the loop has set up {hook}")
        if self._was_edited or self._watch.changed():
            self._follow_edit()
        call = drafts.next_call(flat)
        self._sampler = self._sampler or self._start(call)
        if call.place == 0 and (parts := drafts.latents.parts(call.flat)):
            before = next((d.call for d in reversed(drafts.recent) if d.call.place == 0), None)
            if not (before and drafts.latents.all_else_is_same(call.flat, before.flat)):
                self._sampler.see(as_rows(widen(parts[0])))  # Heun's method repeats a level.
        changed, self._was_edited = self._was_edited or drafts.is_outdated(call), False
        answer = self._sampler.answer(call, call.step, changed)
        drafts.recent.append(Draft(call, answer))
        self._rehearsal.answers.append(answer)
        self._steps = call.step + 1
        if drafts.strays:
            self._warn(f"Sampling takes more rounds: {_NO_REPEAT}.")
            if drafts.strays > 1:
                self._go_sequential()
        return answer

    def _follow_edit(self) -> None:
        """The loop or a callback has changed the network itself."""
        if self._runner.ranks > 1:
            raise Unfit("the loop changed the network, which the other ranks cannot follow")
        if obstacle := self._subject.obstacle() or cache_in(self._subject.models):
            raise Unfit(f"the loop has set up {obstacle}")
        self._was_edited = True
        self._watch.take()
        self._rounds.distrust()
        self._tested.clear()

    def _start(self, first: Call) -> LookAhead:
        subject, options, ranks = self._subject, self._options, self._runner.ranks
        self._test(first)
        window = options.window
        if window == "auto":
            trial = Trial(first, self._rehearsal, self._run, ranks)
            steps, unit = subject.steps(), ranks // math.gcd(ranks, max(1, rows_of(first.flat)))
            context = "replay", ranks, steps, first.flat.layout.name
            self._automatic = AutomaticWindow(
                subject.models, first.flat.leaves, context, options, trial.seconds, unit
            )
            window = self._automatic.choose(steps or trial.steps)
            if window == 1 and ranks == 1 and options.max_batch_size is None:
                raise Unfit
        self._window = window
        return LookAhead(self._drafts, window, options.tolerance)

    def _test(self, call: Call) -> None:
        """Each network is shown to keep no state before it first runs out of turn."""
        if (names := call.networks) in self._tested:
            return
        subject, networks = self._subject, self._subject.networks
        is_alone = len(networks.by_name) == 1
        models = subject.models if is_alone else [networks.by_name[name] for name in names]

        def evaluate(factor: float) -> Any:
            return [*networks.answer(call.scaled(factor)).leaves]

        with self._evaluating(), self._or_unfit():
            require_stateless(models, evaluate, trust=subject.is_familiar)
        self._tested.add(names)

    def _evaluate(self, calls: list[Call]) -> list[Flat]:
        if self._rehearsal.ending and len(self._history) == 1:
            self._blocker = self._rehearsal.ending
        if any(hasattr(model, "_hf_hook") for model in self._subject.models):
            # Offloading holds one network on the device at a time, in the order of the loop.
            others = [call.network != calls[0].network for call in calls]
            calls = calls[: [*others, True].index(True)]
        for call in calls:
            self._test(call)
        answers = self._run(calls)
        self._history.append(range(calls[0].step, calls[-1].step + 1))
        assert answers[0] is not None  # The main rank has had a share of it.
        self._met_nan = not (kept := finite(answers))
        return kept or [answers[0]]

    def _run(self, calls: list[Call], merge: bool = True) -> list[Flat | None]:
        with self._evaluating(), self._or_unfit(calls[0]):
            return self._rounds.run([call.flat for call in calls], merge)

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """What the networks do to themselves, as in offloading, is no edit."""
        self._was_edited |= self._watch.changed()
        try:
            yield
        finally:
            if self._watch.changed():
                self._watch.take()

    @contextmanager
    def _or_unfit(self, real: Call | None = None) -> Iterator[None]:
        """A fault may come from a guess, so the real call has the last word."""
        try:
            yield
        except (Unfit, StatefulError, LostRankError):
            raise
        except Exception as error:
            if is_from_another_rank(error) and real is not None:
                self._rounds.run([real.flat] * self._runner.ranks, merge=False)
            elif is_from_another_rank(error):
                raise
            raise Unfit(f"a call out of turn raised {type(error).__name__}: {error}") from error

    def _go_sequential(self) -> Sequential:
        self._sequential = Sequential(self._runner, self._history, self._steps)
        self._window = self._window if any(len(steps) > 1 for steps in self._history) else 1
        self._release()
        return self._sequential

    def _release(self) -> None:
        if not self._is_plain:
            self._rehearsal.answers.clear()
            self._drafts.recent.clear()
            self._drafts.distrust()

    def _warn(self, text: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(text, RuntimeWarning, stacklevel=2)
