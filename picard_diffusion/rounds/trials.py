"""Tests of a network that ride along with a real round, as extra batches."""

from collections.abc import Callable, Sequence
from typing import Any

from ..networks.probe import Findings, Traces, agree
from ..objects.flat import Flat, cloned, is_float
from ..objects.trees import same
from ..workers.arguments import MAIN
from ..workers.batch import SHARED, Batch
from ..workers.paths import Path
from .placement import Placed, RowTest

#: The answers to the parts of each batch of a round, by the batch's identity.
Replies = dict[int, list[Any] | None]
_MOST_PATHS = 3  # A network that has taken this many goes by the size of its batch.


class RowTrials:
    """Decides, for each new form of batch in a round, whether the network may be given it.

    The first batch of a form takes a `RowCheck`. One of another size needs none if its trace shows
    the path of one that has passed. Only the first worker's paths are seen.

    Args:
        is_established: Says for which calls a test is needless.
    """

    def __init__(
        self,
        calls: Sequence[Flat],
        shares: list[list[Placed]],
        findings: Findings,
        is_established: Callable[[Flat], bool],
        trusts_paths: bool,
    ) -> None:
        self._findings = findings
        self._placed = [one for share in reversed(shares) for one in share if one.batch.on_trial]
        self._untested = {one.test: one for one in self._placed if one.test}
        self._checks: dict[RowTest, RowCheck] = {}
        self._by_path: set[RowTest] = set()
        for test, one in self._untested.items():
            call, paths = calls[one.pieces[0].position], findings.paths.get(test.at_any_size, ())
            if test.with_any_hooks in findings.passed or is_established(call):
                continue
            is_seen = one.batch.traced and any(one is other for other in shares[0])
            if trusts_paths and is_seen and 0 < len(paths) < _MOST_PATHS:
                self._by_path.add(test)
            else:
                self._checks[test] = RowCheck(calls, one, findings.is_unknown)

    def __bool__(self) -> bool:
        return bool(self._untested)

    def join(self, work: list[list[Batch]]) -> None:
        for check in self._checks.values():
            check.join(work)

    def judge(self, answers: list[Any], replies: Replies, paths: dict[int, Path]) -> bool:
        """Note the outcomes in the findings, and say whether the round's answers can be used."""
        passed = self._findings.passed
        for test, one in self._untested.items():
            ran = all(replies[id(x.batch)] for x in self._placed if x.test == test)
            path = paths.get(id(one.batch.parts))
            known = self._findings.paths.setdefault(test.at_any_size, [])
            is_new = path is None or not any(map(path.matches, known))
            if ran and is_new and test in self._by_path:
                continue  # It stays untested, and takes its check when the round is run again.
            check = self._checks.get(test)
            passed[test] = ran and (check is None or check.passes(answers, replies))
            passed[test.with_any_hooks if passed[test] else test.at_any_size] = passed[test]
            if passed[test] and check and path and is_new and len(known) < _MOST_PATHS:
                known.append(path)
        return all(map(passed.get, self._untested))


class RowCheck:
    """Whether a call gives the same when it is cut into rows, or merged with others.

    One call of the batch is evaluated whole. If the batch merges calls, a row of it is also put
    behind a row with a far earlier time and other values.
    """

    def __init__(self, calls: Sequence[Flat], placed: Placed, traced: bool) -> None:
        self._position, layout = placed.pieces[-1].position, placed.batch.layout
        leaves, plan = calls[self._position].leaves, placed.batch.plan
        assert plan is not None
        self._whole = Batch.whole(calls[self._position])._replace(on_trial=True)
        self._mixed = None
        if placed.merges:
            parts = [([*map(_changed, leaves, plan)], 0, 1), (leaves, 0, 1)]
            padding = len(placed.batch.sizes) - 2 if placed.batch.padding else 0
            self._mixed = Batch(layout, parts, plan, padding, on_trial=True, traced=traced)
        else:
            self._whole = self._whole._replace(plan=plan, traced=traced)

    def join(self, work: list[list[Batch]]) -> None:
        for batch in filter(None, (self._whole, self._mixed)):
            min(reversed(work), key=_rows_in).append(batch)

    def passes(self, answers: list[Any], replies: Replies) -> bool:
        [whole] = replies[id(self._whole)] or [None]
        if not _agree(answers[self._position], whole):
            return False
        if self._mixed is None:
            return True
        _, row = replies[id(self._mixed)] or [None, None]
        return _agree(row, whole.map(lambda x: x[:1] if getattr(x, "ndim", 0) else x))


class StateCheck:
    """Whether the real call gives the same after a near one as on a worker that has seen neither.

    A cache would answer it from the near one. A failure is a reason for the thorough test.
    """

    def __init__(self, models: list[Any]) -> None:
        self._traces = Traces(models)

    def join(self, work: list[list[Batch]]) -> None:
        self._real = real = work[0][0]
        self._again = real._replace(traced=real.traced)  # A copy, with an identity of its own.
        near = [(scaled(Flat(real.layout, x), 1.01).leaves, a, b) for x, a, b in real.parts]
        work[0].insert(0, real._replace(parts=near))
        min(reversed(work[1:]), key=_rows_in).append(self._again)

    def passes(self, replies: Replies) -> bool:
        ours, theirs = replies[id(self._real)], replies[id(self._again)]
        return bool(ours and theirs and _agree(ours[0], theirs[0])) and not self._traces.faults()


def scaled(call: Flat, factor: float) -> Flat:
    """The call with the likely sample of each of its networks multiplied."""
    leaves, samples = call.leaves, dict[Any, int]()
    floats = [(path, k) for path, k in call.layout.paths.items() if is_float(leaves[k])]
    for (part, number, *_), k in sorted(floats, key=lambda pair: -min(2, leaves[pair[1]].ndim)):
        samples.setdefault(None if part == MAIN else number, k)
    return call.replaced({k: cloned(factor * leaves[k]) for k in samples.values()})


def _rows_in(share: list[Batch]) -> int:
    return sum(max(1, sum(batch.sizes)) for batch in share)


def _agree(one: Flat | None, other: Flat | None) -> bool:
    if one is None or other is None or one.layout is not other.layout:
        return False
    return same([*one.leaves], [*other.leaves], agree)


def _changed(leaf: Any, how: str) -> Any:
    """A far smaller time, and other values for all else that would go into the batch."""
    if how == SHARED:
        return leaf
    if type(leaf) is float or (is_float(leaf) and leaf.ndim <= 1):
        return leaf / 16
    if is_float(leaf):
        return cloned(leaf * 0.6 if bool(leaf.min() >= 0) else leaf.flip(-1) * 0.8)
    is_count = type(leaf) is int or (leaf.ndim <= 1 and not leaf.is_complex() and leaf.itemsize > 1)
    return leaf // 16 if is_count else leaf
