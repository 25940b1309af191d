"""A rehearsal runs the loop on guesses, to answer one question: which calls come next?"""

import functools
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from ..objects.flat import Flat, cloned
from ..rounds.call import Answered, Call, equals, flattened
from ..rounds.comparisons import Comparisons
from ..workers.evaluation import delivered
from .copies import Copies
from .copies.inert import stopping
from .copies.tensors import unwatched
from .copies.vocabulary import Vocabulary
from .endings import Stop, is_for_the_caller
from .isolation import isolated

#: Answers a rehearsed call, or gives None where nothing is known. It may raise `Stop`.
Guess = Callable[[Flat], Flat | None]

NO_REPEAT = (
    "the loop does not repeat itself when it runs again (draw noise from a generator or from "
    "torch's global stream, and keep state in variables or attributes); if it keeps state outside "
    "Python, this result may be off"
)


_unknown = stopping("nothing is known of the network's output yet")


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

    __iter__ = __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _unknown
    __torch_function__: Any = classmethod(_unknown)


class Rehearsal(ABC):
    """Runs the loop ahead on guesses, while the real one waits for its present call's answer.

    Attributes:
        ending: Why the last run ended, if not because the loop did, or had gone far enough.
        was_barred: Whether that was something which no rehearsal may do, rather than an error.
    """

    def __init__(self) -> None:
        self.ending: str | None = None
        self.was_barred = False
        self.comparisons, self._vocabulary = Comparisons(), Vocabulary()
        self._running: tuple[int, Copies] | None = None

    @property
    def scope(self) -> Copies | None:
        """The copies of the present run. None between runs, and for every other thread."""
        thread, copies = self._running or (None, None)
        return copies if thread == threading.get_ident() else None

    @property
    def is_unverified(self) -> bool:
        """Whether it runs code that may keep state outside Python, and would not notice that."""
        return False

    def run(self, present: Call, guess: Guess) -> bool:
        """Hand `guess` the present call and each later one. False if it never came to that call."""
        self._present: Call | None = present
        self._guess, self.ending, self._has_stopped = guess, None, False
        self.was_barred, copies = False, self._new_copies()
        try:
            self._running = threading.get_ident(), copies
            isolated(copies, lambda: self._run(copies))
        except Stop as stop:
            self.ending, self.was_barred = str(stop) or None, bool(str(stop))
        except BaseException as error:
            self._running = None
            if is_for_the_caller(error):
                raise
            self.ending = f"on guesses it raised {type(error).__name__}: {error}"
        finally:
            self._running = None
            del self._guess
        return self._present is None

    def call(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Stands for the network during a run."""
        if self._has_stopped:  # A bare `except` has caught the first one.
            raise Stop
        try:
            return unwatched(self._call, name, args, kwargs)
        except Stop:
            self._has_stopped = True
            raise

    @abstractmethod
    def record(self, answered: Answered) -> None:
        """Note the answer that the real loop was given."""

    @abstractmethod
    def strayed(self, present: Call) -> BaseException:
        """What to raise when a run has not come to the present call."""

    def overhead(self, whole_run: float) -> float:
        """The seconds before a run reaches the present, if the whole loop takes `whole_run`."""
        return 0.0

    @abstractmethod
    def _new_copies(self) -> Copies:
        """Make the copies for one run."""

    @abstractmethod
    def _run(self, copies: Copies) -> None:
        """Run the loop on the copies, from the present call or from before it."""

    @abstractmethod
    def _recorded(self, flat: Callable[[], Flat]) -> Flat | None:
        """The real answer, if this is a call from before the present one."""

    def _call(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        copies = self.scope
        assert copies is not None

        def flat() -> Flat:
            return flattened(name, args, kwargs, copies.opened).map(copies.exported)

        if (present := self._present) is None:
            answer = self._guess(flat())
        elif (answer := self._recorded(flat)) is None:
            if not equals(
                flat(), present.flat, functools.partial(self.comparisons.read, "present")
            ):
                raise Stop
            self._present = None
            answer = self._guess(present.flat)
        if answer is None:
            return Blank()
        return copies.imported(delivered(answer.map(cloned), args, kwargs))
