"""A rehearsal runs the loop on guesses, to answer one question: which calls come next?"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from ..objects.flat import Flat, cloned
from ..rounds.call import Answered, Call, equals, flattened
from ..workers.evaluation import delivered
from .isolation import Stop, unwatched

#: Answers a rehearsed call, or gives None where nothing is known. It may raise `Stop`.
Guess = Callable[[Flat], Flat | None]

NO_REPEAT = (
    "the loop does not repeat itself when it runs again (draw noise from a generator or from "
    "torch's global stream, and keep state in variables or attributes)"
)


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


class Rehearsal(ABC):
    """Runs while the real loop waits for the answer to its present call.

    Attributes:
        scope: An object of its own for each run, and None between runs.
        ending: Why the last run ended, if not because the loop did, or had gone far enough.
        is_unverified: Whether it runs the user's code, and would not notice by itself if that
            kept state where it cannot be found.
    """

    is_unverified = False

    def __init__(self) -> None:
        self.scope: object = None
        self.ending: str | None = None

    def run(self, present: Call, guess: Guess) -> bool:
        """Hand `guess` the present call and each later one. False if it never came to that call."""
        self._present: Call | None = present
        self._guess, self.scope, self.ending = guess, object(), None
        try:
            self._run()
        except Stop as stop:
            self.ending = str(stop) or None
        except Exception as error:  # A guess can lead anywhere.
            self.ending = f"on guesses it raised {type(error).__name__}: {error}"
        finally:
            self.scope = None
            del self._guess
        return self._present is None

    def call(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Stands for the network during a run."""
        return unwatched(self._call, name, args, kwargs)

    @abstractmethod
    def record(self, answered: Answered) -> None:
        """The real loop has been given this answer."""

    @abstractmethod
    def strayed(self, present: Call) -> BaseException:
        """What to raise when a run has not come to the present call."""

    def overhead(self, whole_run: float) -> float:
        """The seconds before a run reaches the present, if the whole loop takes `whole_run`."""
        return 0.0

    @abstractmethod
    def _run(self) -> None:
        """Run the loop in isolation, from the present call or from before it."""

    @abstractmethod
    def _recorded(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Flat | None:
        """The real answer, if this is a call from before the present one."""

    def _call(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if (present := self._present) is None:
            answer = self._guess(flattened(name, args, kwargs))
        elif (answer := self._recorded(name, args, kwargs)) is None:
            if not equals(flattened(name, args, kwargs), present):
                raise Stop
            self._present = None
            answer = self._guess(present.flat)
        return Blank() if answer is None else delivered(answer.map(cloned), args, kwargs)
