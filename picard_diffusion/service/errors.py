"""Turning errors into the answers that clients get."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fastapi import HTTPException, Request, Response
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException as AnyHTTPException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..files import is_disk_full
from ..notes import MEMORY_FLAGS, is_out_of_memory, one_line

logger = logging.getLogger("picard_diffusion")

CLIENT_GONE = 499  # nginx's status for it. Only the metrics see it.

# A name with spaces in it runs on to the next separator, so long as no punctuation comes first.
_PATH = re.compile(r"""(?<![\w/\\])(?:~?/|[A-Za-z]:\\)(?:[^/\\'",:;\n]+[/\\])*[^\s'",:;]+""")
# The same request would fail again, and OpenAI's client would otherwise send it twice more.
_NO_RETRY = {"x-should-retry": "false"}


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


class BadField(ValueError):
    """A `ValueError` that knows which field of the request caused it."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


@contextmanager
def blaming_field(field: str) -> Iterator[None]:
    """Turn a `ValueError` from the block into a `BadField` that names this field."""
    try:
        yield
    except ValueError as error:
        raise BadField(field, str(error)) from None


def text_for_client(error: BaseException) -> str:
    """The error's text without local paths, and with flags spelled as fields."""
    text = _PATH.sub("[path]", one_line(error))
    return re.sub(r"(?<![\w-])--([a-z][a-z-]*)", lambda flag: flag[1].replace("-", "_"), text)


def refusal_for(error: BaseException, bad_request: int = 400) -> Refusal:
    """Turn any error into an answer. A pipeline's `ValueError` is the request's fault."""
    if isinstance(error, Refusal):
        return error
    if isinstance(error, BadField):
        return Refusal(bad_request, text_for_client(error), param=error.field, code="invalid_value")
    if isinstance(error, ValueError):
        return Refusal(bad_request, text_for_client(error))
    return _own_fault(error)


def _own_fault(error: BaseException) -> Refusal:
    """Log a fault of the service in full, and tell the client only its kind."""
    if is_disk_full(error):
        logger.error("A request failed, as a disk is full: %s", one_line(error))
        message = "The service's disk is full. Try again once there is room."
        return Refusal(507, message, code="storage_full", headers=_NO_RETRY)
    if is_out_of_memory(error):
        logger.error("A request ran out of memory. %s", MEMORY_FLAGS, exc_info=error)
        message = (
            "The service ran out of memory. Ask for a smaller size or fewer frames, or send a "
            "smaller image."
        )
        return Refusal(500, message, code="out_of_memory", headers=_NO_RETRY)
    logger.error("A request failed.", exc_info=error)
    message = "The request failed; see the service's log."
    return Refusal(500, message, code="server_error", headers=_NO_RETRY)


@contextmanager
def as_refusals(bad_request: int) -> Iterator[None]:
    """Turn the block's errors into answers. `bad_request` is the status for the request's own."""
    try:
        yield
    except ClientDisconnect:
        raise
    except Exception as error:
        raise refusal_for(error, bad_request) from None


def error_object(error: AnyHTTPException) -> dict[str, Any]:
    """The error in OpenAI's form."""
    kind = "rate_limit_error" if error.status_code == 429 else "invalid_request_error"
    return {
        "message": error.detail,
        "type": "server_error" if error.status_code >= 500 else kind,
        "param": getattr(error, "param", None),
        "code": getattr(error, "code", None),
    }


def answering_faults(app: ASGIApp) -> ASGIApp:
    """Middleware that gives an error object for whatever a route raises, at any stage.

    Starlette's own last resort lies outside all middleware, so that its answer would be missing
    from the metrics and hidden from web pages.
    """

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        has_answered = False

        async def sending(message: Message) -> None:
            nonlocal has_answered
            has_answered = True
            await send(message)

        try:
            await app(scope, receive, sending)
        except Exception as error:
            if has_answered or scope["type"] != "http":
                raise
            response = await _refused(Request(scope), _own_fault(error))
            await response(scope, receive, send)

    return guarded


async def _refused(request: Request, error: AnyHTTPException) -> Response:
    """Answer with OpenAI's error object under /v1, and with FastAPI's elsewhere."""
    is_openai = request.url.path.startswith("/v1/")
    body = {"error": error_object(error)} if is_openai else {"detail": error.detail}
    return JSONResponse(body, error.status_code, error.headers)


async def _gone(request: Request, error: ClientDisconnect) -> Response:
    return Response(status_code=CLIENT_GONE)


HANDLERS: dict[Any, Any] = {AnyHTTPException: _refused, ClientDisconnect: _gone}
