"""Testing that a network which we do not know is a function of its arguments alone."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..objects.origins import is_foreign_module
from ..objects.reach import Reach
from ..objects.trees import same
from ..objects.variables import peek
from ..objects.views import Attributes, Cell, Change, Numbers
from .attributes import Held
from .descriptions import behaviour_of, code_of
from .guards import SEQUENTIALLY, SKIPPING
from .parts import PROCESSOR, Survey, survey_of
from .watch import NetworkWatch

_findings: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()
_MOST_FINDINGS = 256
_FAR_AHEAD = 1001  # Added to a counter, to see whether the network goes by it.
_REAL, _FAR, _NEAR_FAR = 1.0, -0.5, -0.505  # Factors for the latents of a call.
_DRAWS = {"bernoulli", "dropout", "normal", "rand", "rand_like", "randint", "randn", "randn_like"}


class StatefulError(ValueError):
    """The network failed its test."""


class Findings:
    """What tests have shown of these models, for as long as their code and switches stay.

    Attributes:
        suspects: The names of the parts that could keep state or draw noise.
        is_unknown: Whether they run any unknown code. That includes forward hooks, which are
            watched like the rest, but are free to count calls.
        hooks: Tells one set of forward hooks from another.
        thread_local: A variable that they read, and that another thread would not see.
        cleared: The tests for state, and for talk with other ranks, that they have passed.
        passed: The outcome of each test of a batch that they have taken.
        paths: For each form of batch, the traced paths of those that have passed their test.
    """

    def __init__(self, models: list[Any], watch: NetworkWatch, settings: Any) -> None:
        """`settings` are those of `numbers_read_by`, as they stood when the request began."""
        survey, reach = survey_of(models), watch.reach
        self.suspects = [*dict.fromkeys([*(name for name, _ in survey.code), *_training(survey)])]
        self.is_unknown = bool(survey.code or survey.hooks)
        self.hooks = tuple(map(code_of, survey.hooks))
        self.thread_local = reach.thread_local
        outside = (view.saved for view in reach.views if type(view.saved) is dict)
        flags = frozenset(key for saved in outside for key, value in saved.items() if value is True)
        key = hash((behaviour_of(models), flags, settings))
        try:
            of_model = _findings.setdefault(peek(models[0], "__self__", models[0]), {})
        except TypeError:  # It has no hash, or takes no weak reference.
            of_model = {}
        self.passed: dict[Any, bool]
        self.paths: dict[Any, list[Any]]
        self.cleared: set[Any]
        self.cleared, self.passed, self.paths = of_model[key] = of_model.pop(key, (set(), {}, {}))
        if len(of_model) > _MOST_FINDINGS:
            del of_model[next(iter(of_model))]

    def doubt_batches(self) -> None:
        """Set aside, for this request, the tests of batches that were passed."""
        self.passed, self.paths = {test: False for test, ok in self.passed.items() if not ok}, {}


def numbers_read_by(watch: NetworkWatch) -> frozenset[Any]:
    """The numbers that unknown code reads and does not set. Any of them may switch on a cache."""
    survey, reach = watch.survey, watch.reach
    if not survey.code:
        return frozenset()
    own = (x for x in (*survey.parts, *survey.processors) if is_foreign_module(type(x).__module__))
    held: list[Any] = [
        (k, key, vars(x).get(key))
        for k, x in enumerate(own)
        for key in vars(x).keys() & reach.names
    ]
    for view in reach.views:
        for key, value in view.saved.items() if type(view.saved) is dict else ():
            held.append((view.name, view.variable if isinstance(view, Cell) else key, value))
    return frozenset(x for x in held if type(x[2]) in (int, float) and x[1] not in reach.stored)


class Traces:
    """Tells what the calls that follow have left behind in the networks, and whose doing it is."""

    def __init__(self, models: list[Any]) -> None:
        self.watch = NetworkWatch(models, for_traces=True)
        self._reaches: dict[str, Reach] = {}

    def are_absent(self) -> bool:
        """Whether nothing has changed, in code that has no place to hide a change."""
        return self.watch.reach.is_complete and next(self.watch.changes(), None) is None

    def faults(self) -> list[Change]:
        """The changes that rule out parallel steps.

        A layer may count its calls. A processor may not: those that do go by the count.
        """
        changes = [change for change in self.watch.changes() if not _is_rebuilt(change)]
        return [c for c in changes if _keeps_tensor(c) or self._authors(c, among=PROCESSOR)]

    def culprit(self, changes: list[Change]) -> str:
        """The code that made these changes, or else that draws noise, or else all there is."""
        survey = self.watch.survey
        names = [*dict.fromkeys(name for name, _ in survey.code)]
        found = (
            [name for change in changes for name in self._authors(change)]
            or _training(survey)
            or [name for name in names if self._reach_of(name).names & _DRAWS]
            or names
        )
        return " or ".join([*dict.fromkeys(found)][:3])

    def _authors(self, change: Change, among: str = "") -> list[str]:
        """The unknown code that can have made the change, of that whose name begins so."""
        view, code = change.view, [x for x in self.watch.survey.code if x[0].startswith(among)]
        is_held = isinstance(view, Held) and view.holds_attributes
        if isinstance(view, Held) and (own := [name for name, x in code if x is view.part]):
            return own if view.owner is vars(view.part) or not is_held else []
        authors = []
        for name in dict.fromkeys(name for name, _ in code):
            reach = self._reach_of(name)
            sees = id(view.owner) in reach.objects or any(
                v.owner is view.owner for v in reach.views
            )
            if is_held or isinstance(view, Attributes):
                stores = change.key in reach.stored or (reach.computes_names and not is_held)
                sees = stores and (is_held or sees)
            authors += [name] if sees else []
        owner = f" of {type(view.part).__name__}" if isinstance(view, Held) else None
        return [name for name in authors if owner and name.endswith(owner)] or authors

    def _reach_of(self, name: str) -> Reach:
        if name not in self._reaches:
            survey = self.watch.survey
            code = [function for its_name, function in survey.code if its_name == name]
            own = {id(function) for function in code}

            def is_handed(part: Any) -> bool:
                is_own = id(part) in own or name.endswith(f" of {type(part).__name__}")
                return is_own or not is_foreign_module(type(part).__module__)

            self._reaches[name] = survey.reach(code, with_writes=True, among=is_handed)
        return self._reaches[name]


def require_stateless(models: list[Any], evaluate: Callable[[float], Any]) -> None:
    """Raise unless the models' answer to a call is the same whatever came before it.

    `evaluate(factor)` runs one call with its latents scaled. Two calls are enough if they agree
    and change nothing that the code can reach. Otherwise a call is repeated after a near one and
    after a far one, since a cache answers from the last call if that was near.
    """
    start = Traces(models)
    answer = evaluate(_FAR)
    if start.are_absent() and same(answer, evaluate(_FAR), agree) and start.are_absent():
        return
    near, traces = evaluate(_NEAR_FAR), Traces(models)  # Tables are built by now.
    real = evaluate(_REAL)
    faults, changes = traces.faults(), [*traces.watch.changes()]
    # A network that keeps count may answer every other call from its cache.
    again = [(near, _NEAR_FAR), *([(near, _NEAR_FAR), (real, _REAL)] if changes else [])]
    if not faults and _repeats(again, evaluate, changes):
        return
    culprit = traces.culprit(faults or changes)
    start.watch.restore()
    fault = (
        "keeps tensors or counts from its last call" if faults else "answers one call in two ways"
    )
    raise StatefulError(
        f"Parallel sampling does not support {culprit}: the network {fault}, so steps "
        "cannot be evaluated out of turn. Switch off its cache or its dropout (call .eval()), "
        f"or {SEQUENTIALLY}. In place of a cache, {SKIPPING}."
    )


def agree(one: Tensor, other: Tensor) -> bool:
    """Equal but for the rounding that another kernel or batch size brings."""
    if not one.is_floating_point():
        return torch.equal(one, other)
    floor = 1e-4 if one.device.type == "cpu" else 2e-3  # A GPU convolves in TF32.
    share = max(floor, 4 * torch.finfo(one.dtype).eps)
    one, other = one.float().nan_to_num(0, 0, 0), other.float().nan_to_num(0, 0, 0)
    return bool((one - other).norm() <= share * other.norm())


def _repeats(
    answers: list[tuple[Any, float]], evaluate: Callable[[float], Any], changes: list[Change]
) -> bool:
    """Whether the calls give these answers again, with every counter set far ahead."""
    counters = [change for change in changes if type(change.old) is type(change.new) is int]

    def shift(by: int) -> None:
        for view, key, _, _ in counters:
            if type(saved := view.read()) is not int and type(count := saved[key]) is int:
                view.write(key, count + by)

    shift(_FAR_AHEAD)
    try:
        return all(same(answer, evaluate(factor), agree) for answer, factor in answers)
    except LookupError:  # It looks something up by its counter.
        return False
    finally:
        shift(-_FAR_AHEAD)


def _is_rebuilt(change: Change) -> bool:
    """Whether a tensor has given way to an equal one, as a table that each call makes anew."""
    old, new = change.old, change.new
    if not (isinstance(old, Tensor) and isinstance(new, Tensor)):
        return False
    return old.is_meta or new.is_meta or old.device != new.device or same(old, new, agree)


def _keeps_tensor(change: Change) -> bool:
    """Whether a layer holds other numbers than before, in a buffer or a plain attribute."""
    view, new = change.view, change.new
    is_own = view.holds_attributes if isinstance(view, Held) else isinstance(view, Numbers)
    return is_own and type(new) is Tensor and new.is_floating_point() and not new.is_meta


def _training(survey: Survey) -> list[str]:
    """The layers that draw noise or keep statistics until `.eval()` is called."""

    def is_active(part: Any) -> bool:
        is_dropout = isinstance(part, nn.Dropout)
        return part.p > 0 if is_dropout else vars(part).get("track_running_stats", False)

    parts = [part for part in survey.parts if part.__dict__.get("training") and is_active(part)]
    return [f"the forward of {type(part).__name__}" for part in parts]
