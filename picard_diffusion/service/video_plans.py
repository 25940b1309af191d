"""Checking a video request against the model, so that a bad one never becomes a job."""

import copy
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from PIL import Image

from ..loading.calls import call_arguments, with_defaults
from ..loading.modular import interface_of
from ..loading.scheduler_choice import scheduler_for
from ..loading.sizes import check_frames, denoiser_of, native_size, size_for
from ..loading.tasks import call_parameters_of, needs_image
from .errors import BadField, blaming_field
from .fields import VideoRequest
from .served_model import InputImage, ServedModel

IMAGE_FIELD = "input_reference"


@dataclass(frozen=True)
class VideoPlan:
    """The arguments of `ServedModel.generate`, and the clip that they should give."""

    changes: dict[str, Any]
    source: InputImage | None
    size: tuple[int, int]
    frames: int
    fps: float


class VideoPlanner:
    """Checks requests against idle copies of the pipelines, which no running job changes."""

    def __init__(self, served: ServedModel) -> None:
        self._served = served
        self._from_text = None if needs_image(interface_of(served.pipe)) else _idle(served.pipe)
        self._from_image = None
        with suppress(ValueError):
            if "image" in call_parameters_of(interface_of(editor := served.editor(masked=False))):
                self._from_image = _idle(editor)

    def plan(self, request: VideoRequest, image: Image.Image | None) -> VideoPlan:
        pipe, changes = self._pipeline_for(image), request.changes()
        self._served.check(changes)
        settings = with_defaults(pipe, self._served.settings_for(changes))
        fps = settings.fps
        assert fps is not None  # Every video model has a default.
        if request.frames is not None:
            with blaming_field("frames"):
                check_frames(pipe, request.frames)
        elif request.seconds is not None:
            changes["frames"] = _nearest_length(pipe, request.seconds * fps)
            settings = settings.changed(frames=changes["frames"])
            with blaming_field("seconds"):
                self._served.check(changes)
        with blaming_field("size"):
            size = size_for(pipe, settings, image) or native_size(pipe)
        with blaming_field("scheduler"):
            scheduler_for(pipe, settings)
        frames = settings.frames or _trained_length(pipe)
        self._served.check({"size": "{}x{}".format(*size), "frames": frames})
        # Without the steps, whose test may reset the random stream under the running job.
        arguments = call_arguments(pipe, settings.changed(steps=None), image)
        if image is None:
            return VideoPlan(changes, None, size, frames, fps)
        changes["size"] = "{}x{}".format(*size)  # The image waits at this size, to save memory.
        return VideoPlan(changes, InputImage(arguments["image"], None), size, frames, fps)

    def _pipeline_for(self, image: Image.Image | None) -> Any:
        if image is None and self._from_text is None:
            raise BadField(IMAGE_FIELD, f"This model starts from an image. Send {IMAGE_FIELD}.")
        if image is not None and self._from_image is None:
            raise BadField(IMAGE_FIELD, f"This model starts from text. Leave out {IMAGE_FIELD}.")
        return self._from_text if image is None else self._from_image


def _idle(pipe: Any) -> Any:
    idle = copy.copy(pipe)
    vars(idle)["scheduler"] = copy.deepcopy(pipe.scheduler)
    return idle


def _nearest_length(pipe: Any, frames: float) -> int:
    """Find the nearest number of frames that the model can make. It can always make one."""
    distance = 0
    while True:
        for count in (round(frames) + distance, round(frames) - distance):
            with suppress(ValueError):
                check_frames(pipe, count := max(1, count))
                return count
        distance += 1


def _trained_length(pipe: Any) -> int:
    """The default number of frames in the network's config, or 0 if that has none."""
    config = denoiser_of(pipe).config
    return config.get("sample_frames") or config.get("num_frames") or 0
