"""A request's use of its networks: running rounds, and following what changes the networks."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import takewhile

from ..internals import offload_hook_of
from ..networks.guards import cache_in, refuse, refuse_cache
from ..networks.parts import Survey, one_survey
from ..networks.probe import StatefulError
from ..networks.watch import NetworkWatch
from ..notes import is_out_of_memory
from ..objects.flat import CannotParallelize, Flat
from ..objects.interruptions import is_interruption
from ..options import Options
from ..report import compact
from ..rounds.call import Call
from ..rounds.rounds import Rounds
from ..workers.evaluation import run_everywhere
from ..workers.ranks.link import LostRankError
from ..workers.ranks.runner import is_from_another_rank
from ..workers.runner import Runner
from ..workers.threads.runner import ThreadRunner
from ..workers.tracing import NeedsOtherRanks
from .target import Target
from .window.load import Load


class Evaluator:
    """Runs the rounds of one request, and keeps their record.

    Attributes:
        history: The steps of each round so far.
        seconds: The best time of a round at each width.
        edits: How often the loop has changed the networks, or what their code reads.
        last_edit: The name of what it changed last.
        load: How busy the machine was in the first round, which the window is chosen from.
    """

    def __init__(self, target: Target, runner: Runner, options: Options) -> None:
        models = target.models
        self.models, self.runner, self._options, self._target = models, runner, options, target
        with one_survey(models):
            refuse_cache(models)
            self._watch = watch = NetworkWatch(models)
            self.rounds = Rounds(target.networks, models, runner, options.max_batch_size, watch)
        helpers = target.helpers if watch.runs_unknown_code else ()
        watches = {name: NetworkWatch([target.networks[name]]) for name in helpers}
        self._helper_watches = {k: watch for k, watch in watches.items() if watch.runs_unknown_code}
        self._is_settled = False  # Whether the networks have run without changing themselves.
        self.history: list[Sequence[int]] = []
        self.seconds: dict[int, float] = {}
        self.edits, self._was_edited, self.load = 0, False, Load()
        self.last_edit = "an attribute"
        self._hooks_after_edits: set[frozenset[str]] = set()
        self._edition = object()  # Stands for the networks as they are between two edits.
        self._tell_threads()

    @property
    def survey(self) -> Survey:
        """The networks as they were after their last change."""
        return self._watch.survey

    @property
    def passing_hook(self) -> str | None:
        """A hook that the loop has put on and taken off again, as a skip-layer guider does."""
        seen = self._hooks_after_edits
        return min((name for one in seen for other in seen for name in one - other), default=None)

    @property
    def is_plain(self) -> bool:
        """Whether a round of one step would be no different from the loop's own calls."""
        is_alone = self.runner.workers == self.runner.ranks == 1
        return is_alone and self._options.max_batch_size is None

    @property
    def has_threads(self) -> bool:
        """Whether several devices of this process share the rounds."""
        return isinstance(self.runner, ThreadRunner) and self.runner.workers > 1

    def follow_edits(self) -> bool:
        """Whether the loop or a callback has changed the networks since the last call."""
        if not (self._target.may_edit() or self._watch.runs_unknown_code):
            return False
        if hook := self._watch.new_hook():
            raise CannotParallelize(f"the loop has set up {hook}")
        if not (self._was_edited or self._sees_edit()):
            return False
        self.require_steady_helpers(is_late=True)
        self.last_edit = self._watch.what_changed() or self.last_edit
        if self.runner.ranks > 1:
            raise CannotParallelize(
                "the loop changed the network, which its copies cannot follow "
                f"(it set {self.last_edit})"
            )
        with one_survey(self.models) as survey:
            if obstacle := self._target.obstacle() or cache_in(self.models):
                raise CannotParallelize(f"the loop has set up {obstacle}")
            self.edits, self._was_edited, self._edition = self.edits + 1, False, object()
            hooks = (f"{name} ({type(hook).__name__})" for name, hook in survey.diffusers_hooks)
            self._hooks_after_edits.add(frozenset(hooks))
            self._watch.follow()
            self.rounds.invalidate()
        return True

    def require_steady_helpers(self, is_late: bool = False) -> None:
        """Raise if the loop has changed what a helper reads, since the helper's call is put off."""
        for name, watch in self._helper_watches.items():
            for change in watch.variables.changes():
                doubt = ", so this step may be off" if is_late else ""
                raise CannotParallelize(f"the loop sets {change.name}, which {name} reads{doubt}")

    def runnable(self, calls: list[Call]) -> list[Call]:
        """The calls that can share a round. Offloading holds one network on a device at a time."""
        if not any(offload_hook_of(model) for model in self.models):
            return calls
        return [*takewhile(lambda call: call.network == calls[0].network, calls)]

    def run_round(self, calls: list[Call], window: int, in_turn: bool = False) -> list[Flat]:
        steps, flats = _steps_of(calls), [call.flat for call in calls]
        # One step at a time needs no more memory than stock.
        merge = window > 1 or not self.is_plain
        with (
            self.evaluating(calls[0], in_turn and self.is_plain, steps[-1]),
            self.load if in_turn else nullcontext(),
        ):
            answers = self.rounds.run(flats, window / len(steps), in_turn, merge)
        if not (calls[0].place and len(steps) == 1 and self.history[-1:] == [steps]):
            self.history.append(steps)  # Calls that follow each other in one step count once.
        return answers

    def note_time(self, calls: list[Call], seconds: float) -> None:
        """Take in the seconds of a round, once the device has been waited for."""
        if calls[0].place == 0:
            width = len(_steps_of(calls))
            self.seconds[width] = min(seconds, self.seconds.get(width, math.inf))

    @contextmanager
    def outside_a_round(self) -> Iterator[None]:
        """A block that runs a network, without hiding an edit that the loop has made before."""
        self._was_edited |= self._sees_edit()
        self._is_settled = False
        try:
            yield
        finally:
            self._follow()

    @contextmanager
    def evaluating(self, real: Call, is_real: bool = False, reach: int = 0) -> Iterator[None]:
        """A block that runs a round. What the networks do to themselves in it is no edit.

        Unknown code may reject a guess, so after an error the real call has the last word.
        `is_real` says that the block makes nothing but the loop's own calls. `reach` is its last
        step, which may lie past the loop's end where that is unknown.
        """
        self._options._observer.checkpoint()
        self._tell_threads()
        try:
            yield
        except (CannotParallelize, StatefulError, LostRankError):
            raise
        except NeedsOtherRanks as split:
            refuse(str(split) if self.runner.workers > 1 else None)
            raise CannotParallelize(f"{split} cannot run out of turn") from None
        except Exception as error:
            may_be_past = reach > real.step and self._target.steps() is None
            is_range = isinstance(error, IndexError | RuntimeError) and not is_out_of_memory(error)
            is_suspect = self.rounds.findings.suspects or (may_be_past and is_range)
            if is_real or is_interruption(error) or not is_suspect:
                raise
            if is_from_another_rank(error):
                run_everywhere(self.runner, real.flat)
            cause = f"a call out of turn raised {type(error).__name__}: {error}"
            raise CannotParallelize(cause, reach + 1 if may_be_past else 0) from error
        finally:
            self._follow()

    def _sees_edit(self) -> bool:
        """A loop that has not touched the networks can have changed only what their code reads."""
        return self._watch.changed() if self._target.may_edit() else self._watch.reads_changed()

    def _follow(self) -> None:
        """Accept what the networks have just done to themselves.

        While the loop cannot edit them, nobody compares their layers, so once they have settled
        those are not followed either. If it then does touch them, any difference counts as an edit.
        """
        if self._is_settled and not self._target.may_edit():
            self._watch.follow_reads()
        else:
            self._is_settled = not self._watch.follow()
        for watch in self._helper_watches.values():
            watch.follow()

    def _tell_threads(self) -> None:
        """Name the networks' edition to the threads, which an inner pipeline's request shares."""
        if isinstance(self.runner, ThreadRunner):
            self.runner.expect(self._edition)


def _steps_of(calls: list[Call]) -> Sequence[int]:
    return compact([*dict.fromkeys(call.step for call in calls)])
