"""The rounds of one request: from some calls to their answers."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..networks.guards import is_compiled, row_mixer_in
from ..networks.known import are_established, has_usual_arguments
from ..networks.probe import Findings, Traces, numbers_read_by, require_stateless
from ..networks.watch import NetworkWatch
from ..objects.flat import CannotParallelize, Flat
from ..workers.arguments import HELPERS, NETWORK
from ..workers.batch import Batch, rows_of
from ..workers.evaluation import Networks
from ..workers.paths import recording_paths
from ..workers.runner import Runner
from ..workers.tracing import traced
from .compiling import allow_more_shapes, padding_for
from .placement import Placed, Planner
from .trials import Replies, RowTrials, StateCheck, scaled


class Rounds:
    """Spreads calls over the workers, and tests the networks when a round first needs it.

    Tests ride along as extra batches, on the workers that have least to do. They leave the round's
    own batches as they are, so a request gives the same image with and without them.

    Args:
        watch: The caller keeps it up to date.
    """

    def __init__(
        self,
        networks: Networks,
        models: list[Any],
        runner: Runner,
        max_rows: int | None,
        watch: NetworkWatch,
    ) -> None:
        self._networks, self._models, self._runner = networks, models, runner
        self._max_rows, self._watch = max_rows, watch
        self._settings = numbers_read_by(watch)
        self._has_run, self._calls_a_step, self._edited_rounds = False, 0, 0
        self.invalidate()

    @property
    def planner(self) -> Planner:
        """A planner for the workers that the runner has at present."""
        return Planner(self._runner.workers, self._max_rows, self.findings, self._mixes_rows)

    def invalidate(self) -> None:
        """Look up anew what is known of the networks, which have changed."""
        self.findings, self.is_compiled = (
            Findings(self._models, self._watch, self._settings),
            is_compiled(self._models),
        )
        self._was_edited = self._has_run and self.findings.is_unknown
        if self._was_edited:  # What the edit switches on may mix rows, so batches are tested anew.
            self.findings.doubt_batches()
        self._mixes_rows = row_mixer_in(self._models) is not None
        self._rank_test = "keeps to its rank", self.findings.hooks
        if self.is_compiled:
            allow_more_shapes()

    def run(
        self, calls: Sequence[Flat], room: float = 1, in_turn: bool = False, merge: bool = True
    ) -> list[Any]:
        """The answers. None stands for one in a layout that this process has not met yet.

        Args:
            room: How many times as many calls the widest round will have.
            in_turn: These are calls of the first step, and are not merged. One worker then runs
                them as the loop would have, which needs no test.
            merge: Whether the calls that one worker gets may share a batch.
        """
        self._edited_rounds = self._edited_rounds + 1 if self._was_edited else 0
        self._has_run, self._was_edited = True, False
        if in_turn:
            self._calls_a_step += len(calls)
        if not self._edited_rounds:
            return self._run(calls, room, in_turn, merge)
        # The edit may have switched on a cache, so the round is watched for traces. If edits keep
        # coming, calls run one by one, which is cheaper than testing their batches each time.
        in_turn = in_turn or len(calls) <= self._calls_a_step
        traces = Traces(self._models) if self.findings.suspects and not in_turn else None
        answers = self._run(calls, room, in_turn, merge and self._edited_rounds == 1)
        if traces is not None and traces.faults():
            self._test_state(calls[0])
        return answers

    def prepare(self, calls: Sequence[Flat]) -> None:
        """Test unknown code before `run_unchecked`, which must time allowed, untraced batches."""
        shares = self._shares(calls, 1, merge=True) if self.findings.is_unknown else []
        if any(one.batch.on_trial for share in shares for one in share):
            self.run(calls)
        self._state_check(calls, beside=False)

    def run_unchecked(self, calls: Sequence[Flat]) -> list[Any]:
        """Run a round for its time alone."""
        shares = self._shares(calls, 1, merge=True)
        replies = self._replies([[one.batch for one in share] for share in shares])
        answers = _assembled(len(calls), [one for share in shares for one in share], replies)
        return answers if all(answers) else self.run(calls)  # That finds out what was refused.

    def needs_state_test(self, call: Flat) -> bool:
        return bool(self.findings.suspects) and _networks_of(call) not in self.findings.cleared

    def _run(
        self,
        calls: Sequence[Flat],
        room: float,
        in_turn: bool,
        merge: bool,
        is_repeat: bool = False,
    ) -> list[Any]:
        if (local := self.findings.thread_local) and self._runner.workers > self._runner.ranks:
            raise CannotParallelize(
                f"the network reads {local}, which the threads of the other devices cannot see"
            )
        shares = self._shares(calls, room, merge=merge and not in_turn)
        trials = RowTrials(calls, shares, self.findings, self._is_established, not is_repeat)
        is_plain = in_turn and len(shares) == 1 and not trials
        state_check = None if is_plain else self._state_check(calls, len(shares) > 1)

        work = [[one.batch for one in share] for share in shares]
        if state_check is not None:
            state_check.join(work)
        trials.join(work)
        with recording_paths() as paths:
            replies = self._replies(work)
        self.findings.cleared.add(self._rank_test)
        answers = _assembled(len(calls), [one for share in shares for one in share], replies)

        if state_check is not None and state_check.passes(replies):
            self.findings.cleared.add(_networks_of(calls[0]))
        elif state_check is not None:
            self._test_state(calls[0])
        if trials.judge(answers, replies, paths):
            return answers
        return self._run(calls, room, in_turn, merge, is_repeat=True)

    def _is_established(self, call: Flat) -> bool:
        """Then, as after a test, only hooks are in doubt, and it is enough to watch the batch."""
        networks = [self._networks[name] for name in _networks_of(call)]
        is_stock = not self.findings.suspects and are_established(networks)
        return is_stock and has_usual_arguments(call, rows_of(call))

    def _shares(self, calls: Sequence[Flat], room: float, merge: bool) -> list[list[Placed]]:
        passed = self.findings.passed
        # A compiled network would round otherwise while it is watched.
        is_watched = self.findings.is_unknown and not self.is_compiled

        def marked(one: Placed) -> Placed:
            on_trial = one.test is not None and one.test not in passed
            is_padded = self.is_compiled and one.merges
            batch = one.batch._replace(
                padding=padding_for(len(one.pieces), room) if is_padded else 0,
                on_trial=on_trial,
                traced=is_watched and (on_trial or self._rank_test not in self.findings.cleared),
            )
            return one._replace(batch=batch)

        return [[*map(marked, share)] for share in self.planner.shares(calls, merge)]

    def _state_check(self, calls: Sequence[Flat], beside: bool) -> StateCheck | None:
        """Test each new network now, or the real call's beside the round if there are workers."""
        if not self.findings.suspects:
            return None
        real = _networks_of(calls[0]) if beside and self.needs_state_test(calls[0]) else None
        for call in calls:
            if self.needs_state_test(call) and _networks_of(call) != real:
                self._test_state(call)
        return None if real is None else StateCheck(self._models)

    def _test_state(self, call: Flat) -> None:
        def evaluate(factor: float) -> Any:
            with traced(Batch.whole(call), call):
                return [*self._networks.answer(scaled(call, factor)).leaves]

        require_stateless(self._models, evaluate)
        self.findings.cleared.add(_networks_of(call))

    def _replies(self, work: list[list[Batch]]) -> Replies:
        replies, layouts = self._runner.run(work), self._networks.layouts
        return {
            id(batch): reply and [Flat(layouts[k], x) if k in layouts else None for k, x in reply]
            for share, answered in zip(work, replies, strict=True)
            for batch, reply in zip(share, answered, strict=True)
        }


def _networks_of(call: Flat) -> tuple[str, ...]:
    """The name of the call's network, and of the helpers that run with it."""
    if not call.layout.by_part[HELPERS]:
        return (call.leaves[NETWORK],)
    return call.leaves[NETWORK], *(helper.network for helper in call.build().helpers)


def _assembled(count: int, placed: list[Placed], replies: Replies) -> list[Any]:
    parts: list[list[Any]] = [[] for _ in range(count)]
    for one in sorted(placed, key=lambda one: one.pieces[0]):
        answers = replies[id(one.batch)] or [None] * len(one.pieces)
        for piece, answer in zip(one.pieces, answers, strict=True):
            parts[piece.position].append(answer)
    return [*map(_joined, parts)]


def _joined(parts: list[Any]) -> Flat | None:
    if len(parts) == 1 or not all(parts):
        return parts[0] if len(parts) == 1 else None
    columns = zip(*(part.leaves for part in parts), strict=True)
    leaves = [torch.cat(x) if isinstance(x[0], Tensor) else x[0] for x in columns]
    return Flat(parts[0].layout, leaves)
