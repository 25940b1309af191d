"""The served model: from a request's settings to an image or a video's frames."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from PIL import Image

from ..loading.calls import call_arguments, only_inpaints, timed_call, with_defaults
from ..loading.images import keep_outside
from ..loading.models import for_task
from ..loading.modular import interface_of
from ..loading.scheduler_choice import check_steps, scheduler_for
from ..loading.sizes import native_size, size_for
from ..loading.tasks import call_parameters_of, class_for_task, makes_video, needs_image
from ..observer import Observer
from ..options import Options
from ..report import Report
from ..settings.model import Settings
from ..settings.tags import require_av
from .errors import BadField, Refusal, blaming_field

Checkpoint = Callable[[], None]
OnStep = Callable[[int, int | None, int], None]

#: The options that the pipeline keeps, and that no request changes.
SAMPLER_OPTIONS = {"window", "tolerance", "max_batch_size"}

_VIDEO_WARM_UP_STEPS = 4  # A whole clip can take many minutes.


@dataclass(frozen=True)
class InputImage:
    """What an edit or a video starts from. The mask is white where the image is to be repainted."""

    image: Image.Image
    mask: Image.Image | None


@dataclass(frozen=True)
class Generated:
    """A video's frames, or the one image, and what they cost."""

    frames: list[Image.Image]
    seed: int
    report: Report
    seconds: float
    is_flagged: bool = False  # The safety checker has made it black.

    @classmethod
    def of(cls, pipe: Any, arguments: dict[str, Any], seed: int) -> Self:
        result = timed_call(pipe, arguments, seed)
        return cls(result.frames, seed, result.report, result.seconds, result.is_flagged)

    @property
    def image(self) -> Image.Image:
        return self.frames[0]

    def require_unflagged(self) -> None:
        if self.is_flagged:
            message = "The model's safety checker blocked the result. Try another prompt or seed."
            raise Refusal(400, message, code="moderation_blocked")


def report_values(results: list[Generated]) -> dict[str, Any]:
    """Report a request's cost: the sums of its counts and seconds, and the rest of its first."""
    first = results[0]
    values: dict[str, Any] = {
        name: sum(getattr(generated.report, name) for generated in results)
        for name in ("steps", "rounds", "evaluations", "interpolated")
    }
    values |= {name: getattr(first.report, name) for name in ("window", "ranks", "devices")}
    values["seed"] = first.seed
    values["seconds"] = round(sum(generated.seconds for generated in results), 3)
    return values | ({"flagged": "true"} if first.is_flagged else {})


def report_headers(values: Mapping[str, Any]) -> dict[str, str]:
    return {
        f"X-Picard-{name.title()}": f"{value:.3f}" if name == "seconds" else str(value)
        for name, value in values.items()
    }


def class_to_serve(name: str, index: Mapping[str, Any]) -> Any:
    """Choose the class that runs these weights on the least input: text, an image, a mask too."""
    for image, mask in ((False, False), (True, False), (True, True)):
        with suppress(ValueError):
            chosen = class_for_task(name, index, image, mask)
            break
    else:
        chosen = class_for_task(name, index, image=False, mask=False)  # This says why none does.
    if makes_video(chosen):
        require_av()
    return chosen


class ServedModel:
    """A parallel pipeline, which keeps its own window and tolerance, and the requests' defaults.

    Where the settings name no fidelity or depth, the default is the pipeline's own. Each request's
    scheduler is made from the pipeline's, as `generate` makes it from the model's.
    """

    def __init__(
        self,
        pipe: Any,
        settings: Settings | None = None,
        max_pixels: float = math.inf,
        max_frames: float = math.inf,
    ) -> None:
        self.pipe, self.settings = pipe, settings or Settings()
        self._max_pixels, self._max_frames = max_pixels, max_frames
        self._editors: dict[bool, Any] = {}
        self._options: Options = getattr(pipe, "_options", Options())
        for name in {"fidelity", "depth"} - self.settings.model_fields_set:
            self.settings = self.settings.changed(**{name: getattr(self._options, name)})
        self.is_pipeline = hasattr(pipe, "_stock_class")  # Or else a function that wraps one.
        self.makes_video = self.is_pipeline and makes_video(interface_of(pipe))
        self.takes_prompt = not self.is_pipeline or "prompt" in call_parameters_of(
            interface_of(pipe)
        )

    @property
    def name(self) -> str:
        """A hub id, or the last part of a path."""
        model = self.settings.model or "bundled"
        return Path(model).name if Path(model).is_absolute() else model

    def require_kind(self, video: bool, status: int = 400) -> None:
        """Refuse a route that is for the other kind of model."""
        if video != self.makes_video:
            instead = (
                "video: POST /v1/videos" if not video else "images: POST /v1/images/generations"
            )
            message = f"This service's model, {self.name}, makes {instead}."
            raise Refusal(status, message, param="model", code="unsupported_model")

    def check(self, changes: dict[str, Any]) -> None:
        """Refuse what is past this service's limits, which needs no look at the model."""
        settings = self.settings.changed(**changes)
        if math.prod(settings.dimensions or ()) > self._max_pixels:
            limit = f"this service's limit of {self._max_pixels:,} pixels"
            raise BadField("size", f"{settings.size} is past {limit}. Ask for a smaller size.")
        if (settings.frames or 0) > self._max_frames:
            limit = f"this service's limit of {self._max_frames:,}"
            raise BadField("frames", f"{settings.frames:,} frames are past {limit}. Ask for fewer.")
        if settings.depth is None:
            return
        start = "This service was started with a depth, which"
        if settings.fidelity == "close":
            reason = "evaluates every step, so fidelity cannot be close"
            raise BadField("fidelity", f"{start} {reason}. Leave it out.")
        if not (settings.scheduler or "picard").startswith("picard"):
            raise BadField("scheduler", f"{start} needs the scheduler picard or picard-ode.")

    def settings_for(self, changes: dict[str, Any]) -> Settings:
        settings = self.settings.changed(**changes)
        # OpenAI's API has no request without a prompt.
        return settings if self.takes_prompt else settings.changed(prompt=None)

    def editor(self, masked: bool) -> Any:
        """The pipeline that starts from an image. Make it only while no other thread samples."""
        if masked not in self._editors:
            try:
                self._editors[masked] = for_task(self.pipe, image=True, mask=masked)
            except (TypeError, ValueError) as error:
                raise ValueError(f"This model cannot make that edit: {error}.") from None
        return self._editors[masked]

    def warm_up(self, checkpoint: Checkpoint) -> None:
        """Make one image at the defaults, or a few steps of a clip, which also times the window."""
        changes: dict[str, Any] = {"prompt": "a photo", "seed": 0}
        source, masked = None, only_inpaints(self.pipe)
        if masked or needs_image(interface_of(self.pipe)):
            size = self.settings.dimensions or native_size(self.pipe)
            source = InputImage(
                Image.new("RGB", size), Image.new("L", size, 255) if masked else None
            )
        if self.makes_video:
            changes["steps"] = min(self.settings.steps or math.inf, _VIDEO_WARM_UP_STEPS)
            changes["fidelity"] = "same"  # Or it would warn that so few steps leave none to skip.
        self.generate(changes, source, checkpoint)

    def generate(
        self,
        changes: dict[str, Any],
        source: InputImage | None,
        checkpoint: Checkpoint,
        on_step: OnStep | None = None,
    ) -> Generated:
        checkpoint()
        settings = self.settings_for(changes)
        observer = Observer(checkpoint, on_step=on_step, on_decode=checkpoint)
        if source is None:
            return self._call(self.pipe, settings, None, None, observer)
        editor = self.editor(masked=source.mask is not None)
        generated = self._call(editor, settings, source.image, source.mask, observer)
        if source.mask is None:
            return generated
        painted, size = generated.image, source.image.size
        if "size" not in changes and math.prod(size) <= self._max_pixels:
            painted = painted.resize(size, Image.Resampling.LANCZOS)  # What is kept stays exact.
        return replace(generated, frames=[keep_outside(painted, source.image, source.mask)])

    def _call(
        self,
        pipe: Any,
        settings: Settings,
        image: Image.Image | None,
        mask: Image.Image | None,
        observer: Observer,
    ) -> Generated:
        with _scheduled(pipe, settings):
            arguments = call_arguments(pipe, with_defaults(pipe, settings), image, mask)
            if size := size_for(pipe, settings, image):
                self.check({"size": "{}x{}".format(*size)})
            arguments |= {name: getattr(self._options, name) for name in SAMPLER_OPTIONS}
            return Generated.of(pipe, arguments | {"_observer": observer}, settings.seed or 0)


@contextmanager
def _scheduled(pipe: Any, settings: Settings) -> Iterator[None]:
    """Give the pipeline the scheduler of these settings for the block."""
    with blaming_field("scheduler"):
        own, chosen = pipe.scheduler, scheduler_for(pipe, settings)
    with blaming_field("steps"):
        check_steps(chosen, settings.steps or 1)
    pipe.scheduler = chosen
    try:
        yield
    finally:
        pipe.scheduler = own
