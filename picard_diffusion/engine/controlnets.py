"""Standing in for a helper network, whose outputs go to the next call of a denoiser."""

from collections.abc import Callable
from typing import Any

from ..objects.flat import Flat, cloned, is_float
from ..rounds.deferred import Pending
from ..tape.recorder import Recorder
from .evaluator import Evaluator

_BY_ROWS = ("ControlNetModel", "MultiControlNetModel")


class ControlNets:
    """Answers with promises. A helper is run on its own only once, to learn what it returns."""

    def __init__(self, recorder: Recorder, evaluator: Evaluator) -> None:
        self._recorder, self._evaluator = recorder, evaluator
        self._templates: dict[Any, Flat] = {}

    def defer(
        self, name: str, helper: Any, args: Any, kwargs: Any, call: Callable[..., Any]
    ) -> Any:
        """`call` goes through the request, if the loop looks into a promise after all."""
        own = Flat.of((name, args, kwargs)).map(cloned)  # The loop may yet write to its tensors.

        def make() -> Any:
            _, args, kwargs = own.build()
            return call(name, *args, **kwargs)

        def promise() -> Any:
            self._evaluator.require_steady_helpers()
            if own.shapes not in self._templates:
                with self._evaluator.outside_a_round():
                    output = Flat.of(helper(*args, **kwargs))
                empty = output.map(lambda x: x.new_empty(0) if is_float(x) else x)
                self._templates[own.shapes] = empty
            pending = Pending(own, make, type(helper).__name__ in _BY_ROWS)
            return pending.promise(self._templates[own.shapes])

        return self._recorder.unrecorded(promise)
