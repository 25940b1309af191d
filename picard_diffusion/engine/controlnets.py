"""Standing in for a helper network, whose outputs go to the next call of a denoiser."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from ..objects.flat import Flat, is_float
from ..rehearsal.base import Rehearsal
from ..rehearsal.endings import Stop
from ..rounds.deferred import Pending

_BY_ROWS = ("ControlNetModel", "MultiControlNetModel")


class ControlNets:
    """Answers with promises. A helper is run on its own only once, to learn what it returns.

    Args:
        call: Makes a call through the request, if the loop looks into a promise after all.
    """

    def __init__(
        self,
        rehearsal: Rehearsal,
        call: Callable[..., Any],
        evaluating: Callable[[], AbstractContextManager[Any]],
    ) -> None:
        self._rehearsal, self._call, self._evaluating = rehearsal, call, evaluating
        self._templates: dict[Any, Flat] = {}

    def defer(self, name: str, helper: Any, args: Any, kwargs: Any) -> Any:
        rehearsal, copies = self._rehearsal, self._rehearsal.scope
        given = name, args, kwargs
        call = Flat.of(given, copies.opened).map(copies.exported) if copies else Flat.of(given)
        if copies and not self._templates:
            raise Stop(f"`{name}` has not run yet")
        if call.shapes not in self._templates and copies is None:
            with self._evaluating():
                output = Flat.of(helper(*args, **kwargs))
            self._templates[call.shapes] = output.map(
                lambda x: x.new_empty(0) if is_float(x) else x
            )
        template = self._templates.get(call.shapes) or [*self._templates.values()][-1]

        def make() -> Any:
            _, args, kwargs = call.build()
            return self._call(name, *args, **kwargs)

        by_rows = type(helper).__name__ in _BY_ROWS
        return Pending(call, make, lambda: rehearsal.scope, by_rows).promise(template)
