"""Running the loop again from its start: on the recorded answers, and then on guesses."""

from collections.abc import Callable
from typing import Any, Protocol

from ..execution.flat import Flat, own
from ..execution.watch import NetworkWatch
from .call import flattened
from .hooks import HookWatch
from .isolation import Isolation


class Stop(BaseException):
    """Ends a rehearsal. The loop's own `except Exception` lets it through."""


class Twin(Protocol):
    """The loop, in a form that can run again."""

    def run(self) -> object: ...

    def mend(self) -> bool:
        """A run has strayed from the real one. True if the next will be more faithful."""


class Blank:
    """A guess where nothing is known. It can be unpacked, but the first sum ends the rehearsal."""

    def __getitem__(self, key: Any) -> "Blank":
        return self

    def __getattr__(self, name: str) -> "Blank":
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __call__(self, *args: Any, **kwargs: Any) -> "Blank":
        return self

    def __iter__(self) -> Any:
        raise Stop("nothing is known of the network's output yet")


class Rehearsal:
    """Attributes:
    answers: What the real loop was told, call by call.
    ending: Why the last run ended, if not because the loop did, or had gone far enough.
    """

    def __init__(
        self, twin: Twin, isolation: Isolation, watch: NetworkWatch, hooks: HookWatch
    ) -> None:
        self.twin, self._isolation, self._watch, self._hooks = twin, isolation, watch, hooks
        self.answers: list[Flat] = []
        self.ending: str | None = None
        self._guess: Callable[[Flat], Flat | None] | None = None

    @property
    def is_running(self) -> bool:
        return self._guess is not None

    def run(self, guess: Callable[[Flat], Flat | None]) -> None:
        """`guess` sees each call from the real loop's present one on, and may raise `Stop`."""
        self._guess, self._recorded, self.ending = guess, iter(self.answers), None
        with self._isolation(), self._hooks.undone():
            try:
                self.twin.run()
            except Stop as stop:
                self.ending = str(stop) or None
            except Exception as error:  # A guess can lead anywhere.
                self.ending = f"on guesses it raised {type(error).__name__}: {error}"
            finally:
                self._guess = None
        if not self._watch.restore():
            raise RuntimeError(
                "The loop writes to the network's weights, which a rehearsal cannot take back. "
                "Load the weights again, and change them before the loop or pass window=1."
            )

    def call(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        assert self._guess is not None
        answer = next(self._recorded, None) or self._guess(flattened(name, args, kwargs))
        return Blank() if answer is None else answer.map(own).build()
