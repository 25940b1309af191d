"""Why a model did not load, in a line that names the cause and the mend."""

import re
from pathlib import Path

from huggingface_hub import constants

from ..files import is_disk_full

_NO_NETWORK = {
    "ConnectionError",
    "LocalEntryNotFoundError",
    "OfflineModeIsEnabled",
    "Timeout",
    "TimeoutError",
    "TransportError",
}


def load_error(what: str, name: str, error: Exception) -> ValueError:
    is_local = Path(name).exists()
    reason = _text(error, 1000 if isinstance(error, ValueError) else 300)  # Ours end with the mend.
    if found := hub_failure(error):
        reason, advice = found
    elif "safetensors" in reason and re.search("no file named|Could not find", reason):
        advice = "If it has pickle weights (.bin) that you trust, pass --allow-pickle."
    elif is_local and not isinstance(error, ValueError | ImportError):
        advice = "If its files are damaged, fetch them again."
    else:
        advice = ""
    return ValueError(f"Cannot load the {what} {name}: {reason}. {advice}".strip())


def hub_failure(error: BaseException) -> tuple[str, str] | None:
    """Explain an error in fetching files as a reason and advice. Any other error gives None.

    diffusers and transformers raise a plain OSError for each of these, so the errors that led to it
    are what tells them apart. They go by name, as the hub's client has changed its HTTP library.
    """
    causes = _causes(error)
    kinds = {kind.__name__: cause for cause in causes for kind in type(cause).__mro__}

    def because(reason: str, cause: BaseException) -> str:
        return f"{reason} ({_text(cause)})"

    if full := next(filter(is_disk_full, causes), None):
        advice = f"Make room in {constants.HF_HUB_CACHE}, or set HF_HOME to a larger disk."
        return because("the disk is full", full), advice
    if cause := kinds.get("GatedRepoError"):
        advice = "Accept its terms on its page on the hub, and run `hf auth login`."
        return because("it is gated", cause), advice
    if cause := kinds.get("RepositoryNotFoundError") or kinds.get("HFValidationError"):
        advice = "Check the spelling, or run `hf auth login` if it is private."
        return because("neither a folder here nor a model on the hub has that name", cause), advice
    is_absent = "EntryNotFoundError" in kinds and "LocalEntryNotFoundError" not in kinds
    if is_absent:
        advice = "Look for a copy in diffusers' layout, whose name often ends in -Diffusers."
        return because("a file is missing from its repository", error), advice
    if cause := kinds.get("HfHubHTTPError"):
        advice = "Try again later, or check your access with `hf auth whoami`."
        return because("the hub refused the request", cause), advice
    if kinds.keys() & _NO_NETWORK:
        advice = "Check the network, and that HF_HUB_OFFLINE is not set."
        return because("it is not in the cache, and the hub is out of reach", causes[-1]), advice
    return None


def _causes(error: BaseException | None) -> list[BaseException]:
    """The error, and those that led to it."""
    found: list[BaseException] = []
    while error is not None and error not in found:
        found.append(error)
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
    return found


def _text(error: BaseException, limit: int = 300) -> str:
    return " ".join(str(error).split())[:limit].rstrip(".") or type(error).__name__
