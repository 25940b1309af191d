"""The one pass that says what some networks consist of."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from itertools import filterfalse
from typing import Any

from torch import Tensor, nn

from .. import internals
from ..objects.classes import EVERY_MODULE_HAS, foreign_methods, library_has
from ..objects.origins import is_foreign_function, is_foreign_module, is_known_function
from ..objects.reach import Reach
from ..objects.variables import PLAIN, is_a, peek

PROCESSOR = "the attention processor"
_SEEN_OTHERWISE = ("processor", internals.FORWARD_BEFORE_OFFLOAD)


class Survey:
    """The networks as they are at this moment. Ask `survey_of` for one.

    Most layers are a library's, and hold nothing but weights, numbers and words. One of them can
    stand for its class, so most questions need to look at the `notable` parts only.

    Attributes:
        parts: As `parts_of` gives them.
        processors: The attention processors that are no modules, and so no parts.
        notable: The parts that hold an object or a processor, those of a foreign class, and one
            of every other class.
        held: Each part or processor, name and value, where an attribute holds an object.
        switches: The flags and words among their attributes, which may choose a path in the code.
    """

    def __init__(self, models: list[Any]) -> None:
        self.models, self.parts = models, parts_of(models)
        self.held: list[tuple[Any, str, Any]] = []
        self.switches: list[Any] = [part.__dict__.get("training") is True for part in self.parts]
        self._sort_attributes(self.parts)
        self._kinds = dict(zip(map(type, self.parts), map(id, self.parts), strict=True))
        foreign = {kind for kind in self._kinds if is_foreign_module(kind.__module__)}
        notable = {*self._kinds.values(), *(id(part) for part, _, _ in self.held)}
        self.notable = [
            part
            for part in self.parts
            if id(part) in notable
            or type(part) in foreign
            or "processor" in part.__dict__.get(internals.CHILDREN, ())
        ]
        self._processors = {id(x): x for x in map(processor_of, self.notable) if callable(x)}
        self.processors = [
            x
            for x in self._processors.values()
            if hasattr(x, "__dict__") and not isinstance(x, nn.Module)
        ]
        self._sort_attributes(self.processors)

    @cached_property
    def weights(self) -> list[Tensor]:
        tables = filter(None, map(internals.parameters_of, self.parts))
        return [weight for table in tables for weight in table.values() if weight is not None]

    @cached_property
    def classes(self) -> list[type]:
        """The classes of the layers and the processors, with their bases."""
        kinds = *self._layer_classes(), *map(type, self._processors.values())
        bases = dict.fromkeys(base for kind in dict.fromkeys(kinds) for base in kind.__mro__[:-1])
        return [base for base in bases if base.__module__ != "builtins"]

    @cached_property
    def code(self) -> list[tuple[str, Any]]:
        """Each function or processor from outside the libraries that we know, with its name."""
        functions = [model for model in self.models if not isinstance(model, nn.Module)]
        code = [(peek(x, "__qualname__", type(x).__name__), x) for x in functions]
        code += (
            (f"the {key} of {type(part).__name__}", value)
            for part, key, value in self.held
            if callable(value) and key not in _SEEN_OTHERWISE and isinstance(part, nn.Module)
            if (not is_known_function(value) if key == "forward" else is_foreign_function(value))
        )
        code += (one for kind in self._layer_classes() for one in _unknown_methods(kind))
        kinds = {*map(type, self._processors.values())}
        unknown = {k for k in kinds if not is_known_function(k.__call__) or _unknown_methods(k)}
        code += (
            (f"{PROCESSOR} {peek(x, '__name__', type(x).__name__)}", x)
            for x in self._processors.values()
            if type(x) in unknown
        )
        return code

    @cached_property
    def torch_hooks(self) -> dict[int, tuple[Any, str]]:
        return hooks_on(self.parts)

    @cached_property
    def diffusers_hooks(self) -> list[tuple[str, Any]]:
        """The hooks in diffusers' own registries, with their names."""
        return [x for part in self.notable for x in internals.diffusers_hooks_of(part).items()]

    @cached_property
    def hooks(self) -> list[Any]:
        """The forward hooks: torch's, and foreign ones of diffusers and accelerate."""
        hooks = [hook for hook, _ in self.torch_hooks.values()]
        for part, key, _ in self.held:
            if key == "forward" and isinstance(part, nn.Module):  # These work by replacing it.
                own = *internals.diffusers_hooks_of(part).values(), internals.offload_hook_of(part)
                hooks += (hook for hook in own if is_foreign_module(type(hook).__module__))
        return hooks

    def reach(
        self, code: list[Any], with_writes: bool, among: Callable[[Any], bool] | None = None
    ) -> Reach:
        """What this code can get at, if it is handed the parts, or those that `among` accepts."""
        parts, holders = [*self.parts, *self.processors], [*self.notable, *self.processors]
        if among is not None:
            parts, holders = [*filter(among, parts)], [*filter(among, holders)]
        return Reach(code, parts, holders, with_writes)

    def _layer_classes(self) -> list[type]:
        return [kind for kind in self._kinds if issubclass(kind, nn.Module)]

    def _sort_attributes(self, parts: list[Any]) -> None:
        is_standard, are_plain = EVERY_MODULE_HAS.__contains__, PLAIN.issuperset
        for part in parts:
            attributes = part.__dict__.copy()  # Another thread may be adding one.
            for key in filterfalse(is_standard, attributes):
                if (kind := type(value := attributes[key])) is bool or kind is str:
                    self.switches.append(value)
                elif not (kind in PLAIN or (kind is tuple and are_plain(map(type, value)))):
                    self.held.append((part, key, value))


_standing: ContextVar[Survey | None] = ContextVar("survey", default=None)


def survey_of(models: list[Any]) -> Survey:
    """A new survey, unless this thread is in a block of `one_survey` for these networks."""
    survey = _standing.get()
    return survey if survey is not None and survey.models is models else Survey(models)


@contextmanager
def one_survey(models: list[Any], known: Survey | None = None) -> Iterator[Survey]:
    """One pass answers all questions in this block, so nothing in it may change the networks."""
    survey = known or survey_of(models)
    outer = survey if survey is _standing.get() else None
    try:
        _standing.set(survey)
        yield survey
    finally:
        _standing.set(outer)


def parts_of(models: list[Any]) -> list[Any]:
    """Every object whose attributes decide what these callables compute, as far as is visible."""
    parts: list[Any] = []
    for model in (peek(model, "__self__", model) for model in models):
        if isinstance(model, nn.Module):
            parts += _modules_of(model)
        elif type(attributes := peek(model, "__dict__")) is dict:
            inner = [value for value in attributes.values() if is_a(value, nn.Module)]
            parts += model, *parts_of(inner)
    return parts


def processor_of(part: Any) -> Any:
    children = (attributes := vars(part)).get(internals.CHILDREN, ())
    return children["processor"] if "processor" in children else attributes.get("processor")


def hooks_on(parts: list[Any]) -> dict[int, tuple[Any, str]]:
    """Torch's own forward hooks by their handles' ids, each with its name for a message."""
    return {
        number: (hook, f"a forward hook on {type(part).__name__}")
        for table in internals.FORWARD_HOOK_TABLES
        for part in parts
        if (hooks := part.__dict__.get(table))
        for number, hook in hooks.items()
    }


def _unknown_methods(kind: type) -> list[tuple[str, Any]]:
    """The class's unknown `forward`, and foreign methods that a library's code would call."""
    forward = getattr(kind, "forward", None)
    found = {} if is_known_function(forward) else {"forward": forward}
    for key, method in foreign_methods(kind):
        if (key[:2] != "__" or key == "__call__") and library_has(kind, key):
            found.setdefault(key, method)
    return [(f"the {key} of {kind.__name__}", method) for key, method in found.items()]


def _modules_of(model: nn.Module) -> list[nn.Module]:
    """As `model.modules()`, level by level, without its cost of a generator and a name for each."""
    modules, seen = [model], {id(model), id(None)}
    for module in modules:
        if children := module.__dict__.get(internals.CHILDREN):
            for child in children.values():
                if id(child) not in seen:
                    seen.add(id(child))
                    modules.append(child)
    return modules
