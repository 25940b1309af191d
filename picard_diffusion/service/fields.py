"""The fields of OpenAI's image and video requests, with our own."""

import difflib
import re
import secrets
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    AliasChoices,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
)

from ..checks import Fidelity
from ..settings.model import MAX_PROMPT, Settings
from ..settings.scheduler_names import scheduler_name
from .errors import Refusal

MAX_IMAGES = 10
MAX_STEPS = 1000

SchedulerName = Annotated[str, Field(max_length=100), AfterValidator(scheduler_name)]

# Hints to OpenAI's own models and bookkeeping. Clients send them as a matter of course.
_IGNORED = {
    "complexity",
    "input_fidelity",
    "model",
    "moderation",
    "partial_images",
    "quality",
    "safety_identifier",
    "store",
    "style",
    "user",
}
_CODES = {"missing": "missing_required_parameter", "extra_forbidden": "unknown_parameter"}


class Fields(BaseModel):
    """A request's fields, of which the first bad one is refused by name."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    @classmethod
    def parse(cls, fields: dict[str, Any], *, typed: bool) -> Self:
        """Check the fields. JSON's values are `typed`; those of a form or a query are all text."""
        given = {k: v for k, v in fields.items() if v is not None and k not in _IGNORED}
        try:
            return cls.model_validate(given, strict=typed)
        except ValidationError as errors:
            error = errors.errors()[0]
        name = str(error["loc"][0])[:60]
        reason = error["msg"].removeprefix("Value error, ")
        if error["type"] == "missing":
            message = f"Missing required parameter: {name!r}."
        elif error["type"] == "extra_forbidden":
            nearest = difflib.get_close_matches(name, cls.model_fields.keys() - {name}, 1)
            mend = f"Did you mean {nearest[0]!r}?" if nearest else "Leave it out."
            message = f"Unknown parameter: {name!r}. {mend}"
        else:
            message = f"Invalid {name!r}: {reason[0].lower()}{reason[1:]}."
        raise Refusal(400, message, param=name, code=_CODES.get(error["type"], "invalid_value"))


class Sampling(Fields):
    """What images and videos share. What is left out is the service's default."""

    prompt: str = Field(min_length=1, max_length=MAX_PROMPT)
    size: str | None = None

    negative_prompt: str | None = Field(None, max_length=MAX_PROMPT)
    seed: int = Field(-1, ge=-1, lt=2**63, description="-1 is random.")
    steps: int | None = Field(
        None, ge=1, le=MAX_STEPS, validation_alias=AliasChoices("steps", "num_inference_steps")
    )
    guidance: float | None = Field(
        None, ge=0, le=100, validation_alias=AliasChoices("guidance", "guidance_scale")
    )
    scheduler: SchedulerName | None = Field(None, description="A name as for --scheduler.")
    fidelity: Fidelity | None = Field(None, description="close interpolates some steps.")

    @field_validator("size")
    @classmethod
    def _size(cls, size: str) -> str | None:
        if size == "auto":
            return None
        match = re.fullmatch(r"([1-9][0-9]{0,8})[xX]([1-9][0-9]{0,8})", size)
        if not match or any(int(side) % 8 for side in match.groups()):
            raise ValueError("use auto, or WIDTHxHEIGHT in multiples of 8, such as 512x768")
        return size.lower()

    def changes(self) -> dict[str, Any]:
        """The settings that this request overrides. Each call draws a missing seed anew."""
        changes = self.model_dump(include=set(Settings.model_fields), exclude_none=True)
        return changes | {"seed": secrets.randbelow(2**32) if self.seed < 0 else self.seed}


class Generation(Sampling):
    """A request for images. What is left out is the service's default."""

    n: int = Field(1, ge=1, le=MAX_IMAGES)
    response_format: Literal["b64_json", "url"] = "b64_json"
    output_format: Literal["png", "jpeg", "webp"] = "png"
    output_compression: int = Field(100, ge=0, le=100)
    background: Literal["auto", "opaque"] = "auto"
    stream: bool = False

    @field_validator("stream")
    @classmethod
    def _stream(cls, stream: bool) -> bool:
        if stream:
            raise ValueError("this service does not stream, so leave it out")
        return stream


class Edit(Generation):
    strength: float | None = Field(None, gt=0, le=1)


class VideoRequest(Sampling):
    """A request for a video. What is left out is the service's default."""

    seconds: float | None = Field(None, gt=0, le=3600, description="Unused if frames is given.")
    frames: int | None = Field(None, ge=1, validation_alias=AliasChoices("frames", "num_frames"))
    fps: float | None = Field(None, ge=1, le=240)

    @field_validator("seconds", mode="before")
    @classmethod
    def _seconds(cls, seconds: Any) -> Any:
        """Accept the seconds as text, as in OpenAI's API, or as a number, as in SGLang's."""
        is_number = isinstance(seconds, str) and re.fullmatch(r"[0-9]+(\.[0-9]+)?", seconds)
        return float(seconds) if is_number else seconds


class Page(Fields):
    """Which of the jobs to list."""

    model_config = ConfigDict(extra="ignore")

    after: str | None = None
    limit: int = Field(20, ge=1, le=100)
    order: Literal["asc", "desc"] = "desc"
