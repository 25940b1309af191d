"""Noticing a change in anything that decides what a network computes.

That is the network itself, as with a new LoRA or an adapter's scale. It is also whatever its
unknown code reads besides its arguments, such as a global or a context variable with the step.
"""

import sys
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from types import FunctionType
from typing import Any

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .. import internals
from ..objects import views
from ..objects.full_reach import FullReach
from ..objects.glance import Glance
from ..objects.names import usage_of
from ..objects.origins import is_foreign_function, is_foreign_module, is_library_module
from ..objects.views import Change
from .attributes import ClassMembers, OwnAttributes
from .parts import hooks_on, parts_of, processor_of, survey_of

_NUMBERS = (bool, int, float)


class NetworkWatch:
    """A snapshot of all that decides what the networks compute, cheap enough for every step.

    It has two halves. The build is the networks themselves and the library code that they run. The
    reads are the variables that their unknown code can get at.

    Args:
        for_traces: Watch for what a call of the networks leaves behind. That adds the variables
            that their code only writes to, and the values of their buffers. It leaves out the
            forward hooks, which are free to count calls.

    Attributes:
        survey: The networks' parts and code.
        reach: What their unknown code can read.
        variables: Tells which of those variables have changed.
    """

    def __init__(self, models: list[Any], for_traces: bool = False) -> None:
        self._models, self._for_traces = models, for_traces
        self._outer_modes = _modes()
        self._next_hook: int
        self._take_all()

    @property
    def runs_unknown_code(self) -> bool:
        """Whether they run unknown code, through which a loop can steer them from afar."""
        return bool(self._roots)

    def changed(self) -> bool:
        """Whether anything differs from the snapshot."""
        return self._build_changed() or bool(self._weights.written()) or self.reads_changed()

    def reads_changed(self) -> bool:
        """Whether anything differs that their unknown code reads. This looks at no layer."""
        return bool(self.variables.changes() or self._read.written())

    def changes(self) -> Iterator[Change]:
        """All that differs, which takes longer to find than whether anything does."""
        seen = set()
        for change in (change for view in self._views() for change in view.changes()):
            seen.add(id(change.view.owner))
            yield change
        for tensor in (*self._weights.written(), *self._read.written()):
            if id(tensor) not in seen:
                name = self.reach.tensor_names.get(id(tensor)) or self._own.name_of(tensor)
                yield Change(views.View(name, tensor), views.WHOLE, None, None)

    def what_changed(self) -> str | None:
        """The name of one thing that differs, for a message."""
        return next((change.name for change in self.changes()), None)

    def new_hook(self) -> str | None:
        """The name of a forward hook that was added since the snapshot.

        Torch numbers all hooks in order, so the modules are searched only when one has been made.
        """
        if self._next_hook == RemovableHandle.next_id:
            return None
        hooks = hooks_on(parts_of(self._models)).items()
        name = next((name for number, (_, name) in hooks if number >= self._next_hook), None)
        self._next_hook = self._next_hook if name else RemovableHandle.next_id
        return name

    def follow(self) -> bool:
        """Bring the snapshot up to date, and say whether the networks themselves had changed."""
        if not self._build_changed():
            if were_written := bool(self._weights.written()):
                self._weights.refresh()
            self.follow_reads()
            return were_written
        if all(map(_is_of_a_number, self.changes())):
            self._own.refresh()
            self._classes.refresh()
            for view in (*self._patches, *self.reach.views):
                view.refresh()
            self.variables = Glance(self.reach.views)
        else:
            self._take_all()
        return True

    def follow_reads(self) -> None:
        """Bring up to date what their unknown code reads."""
        changes = self.variables.changes()
        if self._read.written() or not all(map(_is_of_a_number, changes)):
            self._take_reach()
        else:
            for change in changes:
                change.view.refresh()

    def restore(self) -> None:
        """Put the variables back, and take off new hooks. Weights stay as they are."""
        if self.new_hook():
            for part in parts_of(self._models):
                for name in (*internals.FORWARD_HOOK_TABLES, *internals.FORWARD_HOOK_FLAGS):
                    table = vars(part).get(name, {})
                    for number in [number for number in table if number >= self._next_hook]:
                        del table[number]
        for view in self._views():
            view.restore()
        self._weights.refresh()
        self._read.refresh()

    def _take_all(self) -> None:
        self.survey = survey = survey_of(self._models)
        self._own = OwnAttributes(survey, self._for_traces)
        self._weights, self._classes = _Writes(self._own.tensors), ClassMembers(survey.classes)
        inner_modes = partial(_inner_modes, self._outer_modes)
        self._patches = [
            *(views.Attributes(x.__name__, x, names) for x, names in _called_by(survey.classes)),
            views.Reading("the attention backend", lambda: [internals.default_attention_backend()]),
            views.Reading("the modes of torch", inner_modes),
            *(views.Contents("the global hooks", x) for x in internals.global_forward_hooks()),
        ]
        self._roots = [code for _, code in survey.code]
        if not self._for_traces:
            patches = [x for view in self._patches for x in view.saved.values()]
            patches += internals.attention_functions().values()
            self._roots += (*survey.hooks, *inner_modes())
            self._roots += filter(is_foreign_function, patches)
        self._next_hook = RemovableHandle.next_id
        self._take_reach()

    def _take_reach(self) -> None:
        self.reach = self.survey.reach(self._roots, with_writes=self._for_traces)
        self.variables, self._read = Glance(self.reach.views), _Writes(self.reach.tensors)

    def _views(self) -> Iterator[views.View]:
        return chain(self.reach.views, self._own.views(), self._classes.views(), self._patches)

    def _build_changed(self) -> bool:
        patched = (*self._classes.views(), *self._patches)
        return self._own.changed() or any(view.changes() for view in patched)


class CommonTensors:
    """The tensors on the classes of the user's own layers, and in their globals.

    No copy of the networks has these for itself. A cache there would mix the calls of several
    threads, and at random, so that it could pass the test for state.
    """

    def __init__(self, models: list[Any]) -> None:
        kinds = {type(x) for part in survey_of(models).notable for x in (part, processor_of(part))}
        self._kinds = [kind for kind in kinds if not is_library_module(kind.__module__)]
        self._first = self._find()

    def have_grown(self) -> bool:
        return bool(self._find().keys() - self._first.keys())

    def _find(self) -> dict[int, Tensor]:
        return {id(x): x for x in FullReach(self._kinds, finds_modules=False).all_of(Tensor)}


class _Writes:
    """Torch's counts of the writes to some tensors."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        self._tensors = [x for x in tensors if not x.is_inference()]
        self.refresh()

    def refresh(self) -> None:
        self._counts = internals.counts_of_writes(self._tensors)

    def written(self) -> list[Tensor]:
        if (counts := internals.counts_of_writes(self._tensors)) == self._counts:
            return []
        return [x for x, a, b in zip(self._tensors, self._counts, counts, strict=True) if a != b]


def _called_by(classes: list[type]) -> Iterable[tuple[Any, set[str]]]:
    """Where a patch could replace a function that the libraries' layers call, and its names."""
    named: dict[Any, set[str]] = {}
    for kind in classes:
        home, own = sys.modules.get(kind.__module__), vars(kind)
        method: Any = own.get("forward") or own.get("__call__")
        while hasattr(method, "__wrapped__"):
            method = method.__wrapped__
        if home and type(method) is FunctionType and not is_foreign_module(kind.__module__):
            usage = usage_of(method.__code__)
            named.setdefault(home, set()).update(usage.variables)
            named.setdefault(nn.functional, set()).update(usage.attributes)
    if classes:
        named.setdefault(nn.functional, set()).add("scaled_dot_product_attention")
    return named.items()


def _is_of_a_number(change: Change) -> bool:
    """Whether a number has replaced a number, which brings nothing new within the code's reach."""
    return type(change.old) in _NUMBERS and type(change.new) in _NUMBERS


def _inner_modes(outer: list[Any]) -> list[Any]:
    """The modes that the loop has entered. One around the whole call cannot know the step."""
    return [mode for mode in _modes() if mode not in outer]


def _modes() -> list[Any]:
    """The foreign modes of torch that this thread is in. They see every operation."""
    modes = *internals.function_modes(), *internals.dispatch_modes()
    return [mode for mode in modes if is_foreign_module(type(mode).__module__)]
