"""Telling an exception that was thrown into some code from one that the code has raised."""

import dis
from types import FrameType, TracebackType

_RAISES = {dis.opmap["RAISE_VARARGS"], dis.opmap["RERAISE"]}


def is_interruption(error: BaseException) -> bool:
    """Whether it came from a signal handler, as a deadline does, or from another thread.

    Another thread can throw a bare class only, whereas the errors of native code have a message.
    """
    if (entry := error.__traceback__) is None:
        return False
    while entry.tb_next is not None:
        if _is_a_handler(entry := entry.tb_next):
            return True
    is_bare = not error.args and not isinstance(error, StopIteration | MemoryError)
    is_raised = entry.tb_frame.f_code.co_code[entry.tb_lasti] in _RAISES
    return is_bare and not is_raised and type(error).__module__ != "_queue"


def _is_a_handler(entry: TracebackType) -> bool:
    """Python hands a signal handler, or a trace function, the frame that it has interrupted."""
    frame = entry.tb_frame
    code, variables = frame.f_code, frame.f_locals
    given = [variables.get(name) for name in code.co_varnames[: code.co_argcount + 1]]
    given += (item for value in [*given] if type(value) is tuple for item in value)
    return any(type(value) is FrameType and value is frame.f_back for value in given)
