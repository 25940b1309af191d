"""What a rehearsal gets in place of the libraries' functions and classes that have effects.

An effect that the loop cannot notice is left out, such as writing a file or flipping a switch of
the process. One whose outcome the loop would need, such as running a program, ends the rehearsal.
"""

import concurrent.futures
import contextlib
import functools
import io
import operator
import os
import pathlib
import queue
import re
import socket
import subprocess
import threading
from typing import TYPE_CHECKING, Any

from PIL.Image import Image

from ...objects.standin import StandIn
from .inert import SilentBar, UnstartedThread, brief_wait, finished, ignore, is_bar, stopping
from .seeding import SEEDING

if TYPE_CHECKING:
    from .objects import Copies

_OS = r"(os|posix|nt)\."
#: Each of these matches a function's module and name.
_LEFT_OUT = re.compile(
    r"_warnings\.warn|diffusers\.utils\.deprecation_utils\.deprecate"
    r"|logging\.(debug|error|exception|info|log|warning)"
    rf"|{_OS}(chdir|chmod|fsync|link|makedirs|mkdir|remove|rename|replace|rmdir|symlink|unlink)"
    rf"|{_OS}(putenv|utime|write)|shutil\.(copy\w*|move|rmtree)"
    r"|torch(\._C)?\.(set_(default|float32|flush|num)_\w+|use_deterministic_algorithms)"
    r"|torch\.backends\.cuda\.enable_\w+"
)
_SAVES = re.compile(
    r"torch\.serialization\.save|numpy(\.lib\.\w+)?\.save(txt|z|z_compressed)?"
    r"|safetensors\.\w+\.save_file|torchvision\.utils\.save_image"
    r"|diffusers\.utils\.export_utils\.export_to_\w+"
)
_ENDS = re.compile(
    rf"{_OS}(_exit|fork|kill|killpg|open|popen|system)|subprocess\.\w+"
    r"|_?signal\.(alarm|raise_signal)|tempfile\.(mk[sd]temp|NamedTemporaryFile)"
    r"|_sqlite3\.connect|socket\.(create_connection|getaddrinfo)|urllib\.request\.url\w+"
)
_FINDS_LIVE_OBJECT = re.compile(
    r"(logging\.getL|diffusers\.utils\.logging\.get_l)ogger|importlib\.import_module"
    r"|threading\.(current|main)_thread|_thread\.allocate_lock"
)
_SWITCHES_IN_A_BLOCK = {"torch.nn.attention.sdpa_kernel", "torch.backends.cudnn.flags"}
#: A new one of these is made to be handed to another thread, which would never answer.
_WAITED_FOR = (
    *(threading.Condition, threading.Event, threading.Semaphore, type(threading.Lock())),
    *(queue.Queue, queue.SimpleQueue, concurrent.futures.Future),
)
_MAKES_IMAGE = re.compile(r"PIL\.Image\.(blend|composite|from(array|buffer|bytes)|merge|new)")


def function_in_place_of(function: Any, copies: "Copies") -> Any:
    """What a rehearsal calls instead of a library's function, or None to call it as it is."""
    name = f"{getattr(function, '__module__', '')}.{getattr(function, '__name__', '')}"
    if name in SEEDING:
        return getattr(copies.seeding, SEEDING[name])
    if name == "os.getenv":
        return lambda key, default=None: copies.of(os.environ).get(key, default)
    if name == "time.sleep":
        return brief_wait()
    if name == "asyncio.tasks.run_coroutine_threadsafe":
        return lambda coro, loop: finished(coro.close())
    if function is open:
        return open_unwritten
    if name in _SWITCHES_IN_A_BLOCK:
        return lambda *args, **kwargs: contextlib.nullcontext()
    if name.startswith("tqdm.") and name.endswith(".trange"):
        return SilentBar.over_range
    if (rule := _rule_for(name)) is _FINDS_LIVE_OBJECT:
        return lambda *args, **kwargs: copies.of(function(*args, **kwargs))
    if rule is _MAKES_IMAGE:
        return lambda *args, **kwargs: UnsavedImage.of(function(*args, **kwargs))
    if rule is _SAVES:
        return functools.partial(_saved_in_memory_only, function)
    if rule is _ENDS:
        return stopping(f"it calls `{function.__name__}` between steps")
    return ignore if rule is _LEFT_OUT else None


def class_in_place_of(kind: type, copies: "Copies") -> Any:
    """What a rehearsal uses instead of a library's class, or None to use it as it is."""
    if is_bar(kind):
        return SilentBar
    if kind in (threading.Thread, threading.Timer):
        return UnstartedThread
    if kind in (pathlib.Path, _Path):
        return UnwrittenPath
    if kind in _WAITED_FOR:
        return StandIn(kind, lambda *args, **kwargs: copies.of(kind(*args, **kwargs)))
    if kind in (socket.socket, subprocess.Popen):
        return StandIn(kind, stopping(f"it makes a {kind.__name__} between steps"))
    if kind in (operator.attrgetter, operator.methodcaller):
        return StandIn(kind, functools.partial(_naming, kind, copies))
    return None


def open_unwritten(file: Any, mode: str = "r", *args: Any, **kwargs: Any) -> Any:
    """Stands for `open`. What is written to the file goes nowhere."""
    if set(mode) & set("awx+"):
        file, mode = os.devnull, mode.replace("x", "w")
    return open(file, mode, *args, **kwargs)  # noqa: PTH123


_Path: Any = type(pathlib.Path())


class UnwrittenPath(_Path):
    """A path that reads the real files and changes none. So do the paths that are made from it."""

    open = open_unwritten
    chmod = mkdir = rename = replace = rmdir = symlink_to = touch = unlink = staticmethod(ignore)


class UnsavedImage(Image):
    """A picture that writes no file. Nor do the pictures that are made from it."""

    @classmethod
    def of(cls, new: Image) -> Image:
        new.__class__ = cls
        return new

    def save(self, *args: Any, **kwargs: Any) -> None:
        _saved_in_memory_only(super().save, *args, **kwargs)

    def _new(self, *args: Any) -> Image:
        return self.of(super()._new(*args))


@functools.lru_cache(maxsize=4096)
def _rule_for(name: str) -> re.Pattern[str] | None:
    rules = _LEFT_OUT, _SAVES, _ENDS, _FINDS_LIVE_OBJECT, _MAKES_IMAGE
    return next((rule for rule in rules if rule.fullmatch(name)), None)


def _saved_in_memory_only(save: Any, /, *args: Any, **kwargs: Any) -> Any:
    is_in_memory = any(type(x) is io.BytesIO for x in (*args, *kwargs.values()))
    return save(*args, **kwargs) if is_in_memory else None


def _naming(kind: Any, copies: "Copies", /, *args: Any, **kwargs: Any) -> Any:
    """An `attrgetter` or a `methodcaller`, once the attributes that it names have their copies."""
    copies.name(name for path in args if type(path) is str for name in path.split("."))
    return kind(*args, **kwargs)
