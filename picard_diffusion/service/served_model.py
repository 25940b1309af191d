"""The served model: from a request's settings to an image."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from PIL import Image

from ..checks import Fidelity
from ..loading.calls import call_arguments, only_inpaints, timed_call, with_defaults
from ..loading.images import keep_outside
from ..loading.models import for_task
from ..loading.modular import interface_of
from ..loading.sizes import native_size, size_for
from ..loading.tasks import needs_image, parameters_of
from ..observer import Observer
from ..options import Options
from ..report import Report
from ..settings.model import Settings

Checkpoint = Callable[[], None]

SAMPLER_OPTIONS = {"window", "tolerance", "depth", "max_batch_size"}


@dataclass(frozen=True)
class Source:
    """What an edit starts from. The mask is white where the image is to be repainted."""

    image: Image.Image
    mask: Image.Image | None


@dataclass(frozen=True)
class GeneratedImage:
    image: Image.Image
    seed: int
    report: Report
    seconds: float
    is_flagged: bool = False  # The safety checker has made it black.

    @classmethod
    def of(cls, pipe: Any, arguments: dict[str, Any], seed: int) -> Self:
        result = timed_call(pipe, arguments, seed)
        return cls(result.frames[0], seed, result.report, result.seconds, result.is_flagged)


def report_headers(images: list[GeneratedImage]) -> dict[str, str]:
    """The costs are sums over the images, and the rest is of the first."""
    first = images[0]
    values: dict[str, Any] = {
        name: sum(getattr(generated.report, name) for generated in images)
        for name in ("steps", "rounds", "evaluations", "interpolated")
    }
    values |= {"window": first.report.window, "ranks": first.report.ranks, "seed": first.seed}
    values["seconds"] = f"{sum(generated.seconds for generated in images):.3f}"
    if first.is_flagged:
        values["flagged"] = "true"
    return {f"X-Picard-{name.title()}": str(value) for name, value in values.items()}


class ServedModel:
    """A parallel pipeline, which keeps its own window and tolerance, and the requests' defaults.

    Where the settings name no fidelity, the default is the pipeline's own.
    """

    def __init__(
        self, pipe: Any, settings: Settings | None = None, max_pixels: float = math.inf
    ) -> None:
        self.pipe, self.settings, self._max_pixels = pipe, settings or Settings(), max_pixels
        self._editors: dict[bool, Any] = {}
        self._options: Options = getattr(pipe, "_options", Options())
        if "fidelity" not in self.settings.model_fields_set:
            self.settings = self.settings.changed(fidelity=self._options.fidelity)

    @property
    def name(self) -> str:
        """A hub id, or the last part of a path."""
        model = self.settings.model or "bundled"
        return Path(model).name if Path(model).is_absolute() else model

    @property
    def takes_prompt(self) -> bool:
        is_pipeline = hasattr(self.pipe, "_stock_class")
        return not is_pipeline or "prompt" in parameters_of(interface_of(self.pipe))

    def check_size(self, width: int, height: int) -> None:
        if width * height > self._max_pixels:
            raise ValueError(
                f"{width}x{height} is past this service's limit of {self._max_pixels:,} pixels. "
                "Ask for a smaller size."
            )

    def check_fidelity(self, fidelity: Fidelity | None) -> None:
        if fidelity == "close" and self._options.depth is not None:
            raise ValueError(
                "This service was started with a depth, which evaluates every step, so fidelity "
                "cannot be close. Leave it out."
            )

    def warm_up(self, checkpoint: Checkpoint) -> None:
        """Make one image at the defaults, which also times the window for its shape."""
        source, masked = None, only_inpaints(self.pipe)
        if masked or needs_image(interface_of(self.pipe)):
            size = self.settings.dimensions or native_size(self.pipe)
            source = Source(Image.new("RGB", size), Image.new("L", size, 255) if masked else None)
        self.generate({"prompt": "a photo", "seed": 0}, source, checkpoint)

    def generate(
        self, changes: dict[str, Any], source: Source | None, checkpoint: Checkpoint
    ) -> GeneratedImage:
        checkpoint()
        settings = self.settings.changed(**changes)
        if not self.takes_prompt:
            settings = settings.changed(prompt=None)  # OpenAI's API has no request without one.
        if source is None:
            return self._call(self.pipe, settings, None, None, checkpoint)
        generated = self._call(
            self._editor(source), settings, source.image, source.mask, checkpoint
        )
        if source.mask is None:
            return generated
        painted, size = generated.image, source.image.size
        if "size" not in changes and math.prod(size) <= self._max_pixels:
            painted = painted.resize(size, Image.Resampling.LANCZOS)  # What is kept stays exact.
        return replace(generated, image=keep_outside(painted, source.image, source.mask))

    def _call(
        self,
        pipe: Any,
        settings: Settings,
        image: Image.Image | None,
        mask: Image.Image | None,
        checkpoint: Checkpoint,
    ) -> GeneratedImage:
        arguments = call_arguments(pipe, with_defaults(pipe, settings), image, mask)
        if size := size_for(pipe, settings, image):
            self.check_size(*size)
        arguments |= {name: getattr(self._options, name) for name in SAMPLER_OPTIONS}
        return GeneratedImage.of(
            pipe, arguments | {"_observer": Observer(checkpoint)}, settings.seed or 0
        )

    def _editor(self, source: Source) -> Any:
        masked = source.mask is not None
        if masked not in self._editors:
            try:
                self._editors[masked] = for_task(self.pipe, image=True, mask=masked)
            except (TypeError, ValueError) as error:
                raise ValueError(f"This model cannot make that edit: {error}.") from None
        return self._editors[masked]
