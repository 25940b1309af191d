"""What a rehearsal gets in place of objects that reach other threads or the outside world."""

import contextvars
import functools
import inspect
import itertools
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from types import SimpleNamespace
from typing import Any

from ...objects.standin import StandIn
from ...objects.variables import MISSING
from ..endings import Stop

#: The objects of these packages are shared on purpose.
_LIVE = {
    *("_asyncio", "_csv", "_io", "_queue", "_socket", "_thread", "asyncio", "concurrent"),
    *("logging", "loguru", "mmap", "multiprocessing", "queue", "socket", "sqlite3"),
    *("subprocess", "tempfile", "threading"),
}
_BARS = ("tqdm.", "rich.progress.Progress", "gradio.helpers.Progress")
#: The methods that only tell, and so can be asked of the real object.
_QUESTIONS = {"cancelled", "done", "is_alive", "is_closed", "is_set", "isEnabledFor", "isatty"}
_ANSWERS = {"acquire": True, "empty": True, "qsize": 0}
_MOST_WAITS = 20_000
_ORDERS = {
    *("call_soon", "call_soon_threadsafe", "clear", "close", "flush", "full", "locked", "notify"),
    *("notify_all", "put", "put_nowait", "release", "send", "sendall", "set"),
    *("set_result", "task_done", "write", "writelines", "writerow", "writerows"),
    *("critical", "debug", "error", "exception", "info", "log", "warning", "warning_once"),
}


def ignore(*args: Any, **kwargs: Any) -> None:
    """Stands for `print`, or another function that is called only for its effect."""


def finished(*args: Any, **kwargs: Any) -> Future[Any]:
    """Stands for handing work to another thread. It is not done, so its result cannot be used."""
    future = Future[Any]()
    future.set_result(Uncopyable(future))
    return future


def stopping(reason: str) -> Callable[..., Any]:
    """A function that ends the rehearsal."""

    def stop(*args: Any, **kwargs: Any) -> Any:
        raise Stop(reason)

    return stop


def brief_wait() -> Callable[..., None]:
    """A function that stands for waiting. No other thread can change a copy, so it gives up."""
    waits = itertools.count()

    def wait(*args: Any, **kwargs: Any) -> None:
        if next(waits) > _MOST_WAITS:
            raise Stop("it waits for another thread")

    return wait


@functools.lru_cache(maxsize=1024)
def is_live(kind: type) -> bool:
    """Whether it is a lock, a queue, a file or the like. A thread is a holder of attributes."""
    is_shared = any(base.__module__.partition(".")[0] in _LIVE for base in kind.__mro__)
    return is_shared and not any(base.__name__ in ("Thread", "_local") for base in kind.__mro__)


@functools.lru_cache(maxsize=1024)
def is_bar(kind: type) -> bool:
    return any(f"{base.__module__}.{base.__name__}".startswith(_BARS) for base in kind.__mro__)


class UnstartedThread:
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.start = self.join = self.cancel = self.is_alive = ignore


class SilentBar:
    """A progress bar that goes over its items, and takes any other request without a word."""

    n, total, disable = 0, None, True

    def __init__(self, iterable: Any = None, *args: Any, **kwargs: Any) -> None:
        self.iterable = iterable

    @classmethod
    def over_range(cls, *args: int, **kwargs: Any) -> "SilentBar":
        return cls(range(*args))

    def __iter__(self) -> Iterator[Any]:
        if not isinstance(self.iterable, Iterable):
            raise Stop("it takes its steps from a progress bar that does not show them")
        return iter(self.iterable)

    def __len__(self) -> int:
        return len(self.iterable)

    def __bool__(self) -> bool:
        return True

    def __enter__(self) -> "SilentBar":
        return self

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return SilentBar if name in ("tqdm", "track") else ignore

    __call__ = __exit__ = write = staticmethod(ignore)


class Inert(StandIn):
    """Stands for a lock, a queue, a logger or a file. What is sent to it goes nowhere.

    Args:
        copy: Gives the rehearsal's own version of an attribute.
    """

    __slots__ = ()

    def __init__(self, real: Any, copy: Callable[[Any], Any]) -> None:
        name, assigned = type(real).__name__, dict[str, Any]()

        pause = brief_wait()

        def wait(*limit: Any, **named_limit: Any) -> bool:
            pause()
            may_time_out = (limit or named_limit) and hasattr(real, "is_set")
            return real.is_set() if may_time_out else True

        def attribute(key: str) -> Any:
            if key in assigned:
                return assigned[key]
            if not inspect.isroutine(value := getattr(real, key)):
                return copy(value)
            if key in _QUESTIONS:
                return value
            if key in ("wait", "wait_for"):
                return wait
            if key == "get_nowait":
                return queue.SimpleQueue().get_nowait
            if key == "submit":
                return finished
            if key in _ANSWERS or key in _ORDERS:
                return lambda *args, **kwargs: _ANSWERS.get(key)
            return stopping(f"it calls `{name}.{key}` between steps")

        call = stopping(f"it calls a {name} between steps")
        super().__init__(real, call, attribute, assigned.__setitem__)

    def __enter__(self) -> "Inert":
        return self

    def __iter__(self) -> Any:
        raise Stop(f"it takes values from a {type(self._real).__name__}, which cannot be rewound")

    __next__ = __iter__
    __exit__ = ignore


class Uncopyable:
    """Stands for an object that has no copy, such as a generator. Any use ends the rehearsal."""

    def __init__(self, real: Any) -> None:
        name = type(real).__name__
        vars(self)["_reason"] = (
            f"it takes values from a {name}, which cannot be rewound"
            if isinstance(real, Iterator)
            else f"it uses a {name}, which cannot be copied"
        )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise Stop(vars(self)["_reason"])

    __getattr__ = __setattr__ = __getitem__ = __setitem__ = __call__
    __enter__ = __exit__ = __iter__ = __next__ = __len__ = __call__


class PrivateVariable:
    """Stands for a `ContextVar`. It starts with a copy of the value, and takes any token.

    Args:
        begin: Gives the private version of the present value, and `copy` of any later one.
    """

    def __init__(self, real: Any, begin: Callable[[Any], Any], copy: Callable[[Any], Any]) -> None:
        self.name, self._real, self._copy = real.name, real, copy
        value = real.get(MISSING)
        self._value = value if value is MISSING else begin(value)

    def get(self, *default: Any) -> Any:
        if self._value is not MISSING:
            return self._value
        return default[0] if default else self._copy(contextvars.Context().run(self._real.get))

    def set(self, value: Any) -> SimpleNamespace:
        old, self._value = self._value, value
        return SimpleNamespace(old_value=old)

    def reset(self, token: Any) -> None:
        old = token.old_value
        if type(token) is contextvars.Token:  # The real loop has made it.
            old = MISSING if old is token.MISSING else self._copy(old)
        self._value = old
