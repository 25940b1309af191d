"""How a rehearsal ends: by our `Stop`, by an error on its guesses, or by an interruption."""

from ..objects.interruptions import is_interruption


class Stop(BaseException):
    """Ends a rehearsal. The loop's own `except Exception` lets it through."""


def is_for_the_caller(error: BaseException) -> bool:
    """Whether an exception that has ended a rehearsal did not come from the guesses."""
    return not isinstance(error, Stop | Exception) or is_interruption(error)
