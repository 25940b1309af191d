"""Noticing a change in anything that decides what a network computes.

That is the network itself, as with a new LoRA or an adapter's scale. It is also whatever its
unknown code reads besides its arguments, such as a global or a context variable with the step.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any

from torch.utils.hooks import RemovableHandle

from .. import internals
from ..objects import views
from ..objects.callers import Callers
from ..objects.holders import is_pipeline
from ..objects.origins import is_foreign_function, is_foreign_module
from ..objects.reach import Reach
from ..objects.views import Change
from .attributes import ClassMembers, OwnAttributes
from .parts import Survey, diffusers_hooks_in, hooks_in, parts_of, processor_of, unknown_code

__all__ = [
    "NetworkWatch",
    "diffusers_hooks_in",
    "hooks_in",
    "parts_of",
    "pipelines_held_by",
    "processor_of",
    "unknown_code",
]
_NUMBERS = (bool, int, float)


class NetworkWatch:
    """A snapshot of all that decides what the networks compute, cheap enough for every step.

    Args:
        for_traces: Watch for what a call of the networks leaves behind. That adds the variables
            that their code only writes to, and the values of their buffers. It leaves out the
            forward hooks, which are free to count calls.

    Attributes:
        survey: The networks' parts and code.
        reach: What their unknown code can read.
    """

    def __init__(self, models: list[Any], for_traces: bool = False) -> None:
        self._models, self._for_traces = models, for_traces
        self._outer_modes, self._set_by_loop = _modes(), set[str]()
        self._next_hook: int
        self._take_all()

    @property
    def runs_unknown_code(self) -> bool:
        """If so, even a loop that never touches the networks can change what they compute."""
        return bool(self._roots)

    def take(self) -> None:
        """Bring the snapshot up to date, and accept any hooks that are new."""
        if self.new_hook():
            self._take_all()
        else:
            self.follow()

    def changed(self) -> bool:
        """Whether anything differs from the snapshot."""
        return self._build_changed() or self._values_changed()

    def changes(self) -> Iterator[Change]:
        """All that differs, which takes longer to find than whether anything does."""
        seen = set()
        for change in (change for view in self._views() for change in view.changes()):
            seen.add(id(change.view.owner))
            yield change
        counts = zip(self._tensors, self._writes, self._count_writes(), strict=True)
        for tensor in (x for x, old, new in counts if old != new and id(x) not in seen):
            name = self.reach.tensor_names.get(id(tensor)) or self._own.name_of(tensor)
            yield Change(views.View(name, tensor), views.WHOLE, None, None)

    def what_changed(self) -> str | None:
        """The name of one thing that differs, for a message."""
        return next((change.name for change in self.changes()), None)

    def follow(self) -> None:
        """Bring the snapshot up to date, after the networks have run."""
        is_rebuilt = self._build_changed()
        if not (is_rebuilt or self._values_changed()):
            return
        if not all(map(_is_of_a_number, self.changes())):
            self._take_all() if is_rebuilt else self._take_reach()
            return
        self._own.refresh()
        self._classes.refresh()
        for view in (*self._patches, *self.reach.views):
            view.refresh()
        self._writes = self._count_writes()

    def restore(self) -> None:
        """Put the variables back, and take off new hooks. Weights are the caller's to restore.

        What only another thread can have changed, such as a flag that cancels the job, stays.
        """
        if self.new_hook():
            for part in parts_of(self._models):
                for name in (*internals.FORWARD_HOOK_TABLES, *internals.FORWARD_HOOK_FLAGS):
                    table = vars(part).get(name, {})
                    for number in [number for number in table if number >= self._next_hook]:
                        del table[number]
        callers = Callers(chain(self.survey.parts, self.survey.processors))
        for view in self.reach.views:
            view.undo([x for x in view.changes() if self._is_to_be_undone(x, callers)])
        for view in chain(self._own.views(), self._classes.views(), self._patches):
            view.undo(view.changes())
        self._writes = self._count_writes()

    def new_hook(self) -> str | None:
        """The name of a forward hook that was added since the snapshot.

        Torch numbers all hooks in order, so the modules are searched only when one has been made.
        """
        if self._next_hook == RemovableHandle.next_id:
            return None
        hooks = hooks_in(self._models).items()
        name = next((name for number, (_, name) in hooks if number >= self._next_hook), None)
        self._next_hook = self._next_hook if name else RemovableHandle.next_id
        return name

    def _is_to_be_undone(self, change: Change, callers: Callers) -> bool:
        if self._for_traces or change.name in self._set_by_loop:
            return True
        if is_loops := callers.can_make(change):
            self._set_by_loop.add(change.name)
        return is_loops

    def _take_all(self) -> None:
        self.survey = survey = Survey(self._models)
        self._own = OwnAttributes([*survey.parts, *survey.processors], self._for_traces)
        self._patches = [
            *(views.Attributes(x.__name__, x, names) for x, names in survey.namespaces()),
            views.Reading("the attention backend", lambda: [internals.default_attention_backend()]),
            views.Reading("the modes of torch", self._inner_modes),
            *(views.Contents("the global hooks", x) for x in internals.global_forward_hooks()),
        ]
        self._classes = ClassMembers(survey.classes)
        self._roots = [code for _, code in survey.code]
        if not self._for_traces:
            patches = [x for view in self._patches for x in view.saved.values()]
            patches += internals.attention_functions().values()
            self._roots += (*survey.hooks, *self._inner_modes())
            self._roots += filter(is_foreign_function, patches)
        self._next_hook = RemovableHandle.next_id
        self._take_reach()

    def _take_reach(self) -> None:
        parts = *self.survey.parts, *self.survey.processors
        self.reach = Reach(self._roots, parts, with_writes=self._for_traces)
        tensors = (*self._own.tensors, *self.reach.tensors)
        self._tensors = [x for x in tensors if not x.is_inference()]
        self._writes = self._count_writes()

    def _views(self) -> Iterator[views.View]:
        return chain(self.reach.views, self._own.views(), self._classes.views(), self._patches)

    def _build_changed(self) -> bool:
        patched = (*self._classes.views(), *self._patches)
        return self._own.changed() or any(view.changes() for view in patched)

    def _values_changed(self) -> bool:
        return self._count_writes() != self._writes or any(v.changes() for v in self.reach.views)

    def _count_writes(self) -> list[int]:
        return internals.counts_of_writes(self._tensors)

    def _inner_modes(self) -> list[Any]:
        """Those that the loop has entered. One around the whole call cannot know the step."""
        return [mode for mode in _modes() if mode not in self._outer_modes]


def pipelines_held_by(models: list[Any]) -> list[Any]:
    """Those that the networks' unknown code and hooks can get at."""
    survey = Survey(models)
    roots = [*(code for _, code in survey.code), *survey.hooks]
    roots += (hook for part in survey.parts for hook in internals.diffusers_hooks_of(part).values())
    reach = Reach(roots, [*survey.parts, *survey.processors], with_writes=True)
    return [thing for thing in reach.objects.values() if is_pipeline(type(thing))]


def _is_of_a_number(change: Change) -> bool:
    """Such a change, as of a counter or a step, brings nothing new within the code's reach."""
    return type(change.old) in _NUMBERS and type(change.new) in _NUMBERS


def _modes() -> list[Any]:
    """The foreign modes of torch that this thread is in. They see every operation."""
    modes = *internals.function_modes(), *internals.dispatch_modes()
    return [mode for mode in modes if is_foreign_module(type(mode).__module__)]
