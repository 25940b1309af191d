"""What a client hears when its request fails."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fastapi import HTTPException, Request, Response
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException as AnyHTTPException
from starlette.requests import ClientDisconnect

from ..notes import MEMORY_FLAGS, is_out_of_memory, plain

logger = logging.getLogger("picard_diffusion")

CLIENT_GONE = 499  # nginx's status for it. Only the metrics see it.

# A name with spaces in it runs on to the next separator, so long as no punctuation comes first.
_PATH = re.compile(r"""(?<![\w/\\])(?:~?/|[A-Za-z]:\\)(?:[^/\\'",:;\n]+[/\\])*[^\s'",:;]+""")
# The same request would fail again, and OpenAI's client would otherwise send it twice more.
_NO_RETRY = {"x-should-retry": "false"}
_TYPES = {429: "rate_limit_error", 500: "server_error", 503: "server_error"}


class Refusal(HTTPException):
    """An error for the client. `param` names the field at fault, and `code` the kind of fault."""

    def __init__(
        self,
        status: int,
        message: str,
        *,
        param: str | None = None,
        code: str | None = None,
        headers: dict[str, str] | None = None,
    ) -> None:
        super().__init__(status, message, headers)
        self.param, self.code = param, code


def public(error: Exception) -> str:
    """The error's text without local paths, and with flags spelled as fields."""
    text = _PATH.sub("[path]", plain(error))
    return re.sub(r"(?<![\w-])--([a-z][a-z-]*)", lambda flag: flag[1].replace("-", "_"), text)


@contextmanager
def as_refusals(bad_request: int) -> Iterator[None]:
    """A pipeline's errors as answers. Its `ValueError` is the request's fault."""
    try:
        yield
    except (Refusal, ClientDisconnect):
        raise
    except ValueError as error:
        raise Refusal(bad_request, public(error)) from None
    except Exception as error:
        message, advice = "Generation failed; see the service's log.", ""
        if is_out_of_memory(error):
            message, advice = "The service ran out of memory. Ask for a smaller size.", MEMORY_FLAGS
        logger.exception("A request failed. %s", advice)
        raise Refusal(500, message, headers=_NO_RETRY) from None


async def _refused(request: Request, error: AnyHTTPException) -> Response:
    """OpenAI's error object under /v1, and FastAPI's elsewhere."""
    if not request.url.path.startswith("/v1/"):
        return JSONResponse({"detail": error.detail}, error.status_code, error.headers)
    fields = {
        "message": error.detail,
        "type": _TYPES.get(error.status_code, "invalid_request_error"),
        "param": getattr(error, "param", None),
        "code": getattr(error, "code", None),
    }
    return JSONResponse({"error": fields}, error.status_code, error.headers)


async def _gone(request: Request, error: ClientDisconnect) -> Response:
    return Response(status_code=CLIENT_GONE)


HANDLERS: dict[Any, Any] = {AnyHTTPException: _refused, ClientDisconnect: _gone}
