"""Making one image or video: from settings to a pipeline call, a file and a line of results."""

import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from PIL import Image

from ..loading.calls import Result, call_arguments, timed_call, with_defaults
from ..loading.images import keep_outside
from ..notes import note, plain, stage
from ..observer import Observer
from ..psnr import psnr
from ..report import Report
from ..settings.model import Settings
from .comparison import comparison_png
from .outputs import comparison_path, encode, save, sequential_twin
from .progress import sampling_bar

_WARM_UP_STEPS = 2
_PNDM_STEPS = 4  # It takes no fewer.


@dataclass(frozen=True)
class Outcome:
    path: Path
    settings: Settings
    report: Report
    seconds: float
    is_flagged: bool = False
    comparison: Path | None = None
    sequential: "Outcome | None" = None
    psnr: float = math.inf

    @property
    def speedup(self) -> float:
        """Against the stock loop on one device."""
        return self.sequential.seconds / self.seconds if self.sequential else 1.0

    def line(self) -> str:
        counts = f"{self.report.steps} steps, {self.report.rounds} rounds"
        if self.settings.fidelity == "close":
            counts += f", {self.report.interpolated} interpolated"
        text = (
            f"{plain(self.path)}: seed {self.settings.seed}, {counts}, {self.seconds:.2f} seconds"
        )
        if self.sequential is None:
            return text
        return (
            f"{text}; sequential {self.sequential.seconds:.2f} seconds, "
            f"speed-up {self.speedup:.2f}x, PSNR {self.psnr:.1f} dB"
        )

    def json(self) -> str:
        counts = ("steps", "rounds", "evaluations", "interpolated", "window", "ranks")
        values: dict[str, Any] = {
            "path": str(self.path),
            "prompt": self.settings.prompt,
            "seed": self.settings.seed,
        }
        values |= {name: getattr(self.report, name) for name in counts}
        values["seconds"] = round(self.seconds, 4)
        if self.is_flagged:
            values["flagged"] = True
        if self.sequential is not None:
            values["sequential_path"] = str(self.sequential.path)
            values["sequential_seconds"] = round(self.sequential.seconds, 4)
            values["comparison_path"] = str(self.comparison)
            values["speedup"] = round(self.speedup, 2)
            values["psnr"] = round(self.psnr, 2) if self.psnr < math.inf else None
        return json.dumps(values)


@dataclass(frozen=True)
class Generator:
    pipe: Any
    image: Image.Image | None
    mask: Image.Image | None
    overwrite: bool
    compare: bool

    def warm_up(self, settings: Settings) -> None:
        """Run two stock steps, and a call on every worker, so that neither side starts cold.

        Nothing of ours runs, so its timing and testing count against the first parallel image.
        """
        settings = _sequential(with_defaults(self.pipe, settings))
        is_pndm = "PNDM" in type(self.pipe.scheduler).__name__
        few = math.ceil((_PNDM_STEPS if is_pndm else _WARM_UP_STEPS) / (settings.strength or 1))
        stage("Warming up.")
        self._call(
            settings.changed(steps=min(few, settings.steps or few)),
            Observer(wants_stock=True, wants_warm_up=True),
        )

    def make(self, settings: Settings, path: Path) -> Outcome:
        frames, outcome = self._make(settings, path)
        if not self.compare:
            return outcome
        reference, sequential = self._make(
            _sequential(settings), sequential_twin(path), is_stock=True
        )
        picture = save(comparison_png(frames, reference), comparison_path(path), self.overwrite)
        stage(f"Saved both and their difference in {picture}.")
        return replace(
            outcome, comparison=picture, sequential=sequential, psnr=psnr(frames, reference)
        )

    def _make(
        self, settings: Settings, path: Path, is_stock: bool = False
    ) -> tuple[list[Image.Image], Outcome]:
        settings = with_defaults(self.pipe, settings)
        with sampling_bar("Sampling sequentially" if is_stock else "Sampling") as observer:
            result = self._call(settings, replace(observer, wants_stock=is_stock))
        if settings.depth is None:
            settings = settings.changed(window=result.report.window)
        frames = self._pasted(result.frames, settings)
        stage(f"Saving {path}.")
        path = save(encode(frames, settings, path), path, self.overwrite)
        if result.is_flagged:
            note(
                f"Warning: the model's safety checker flagged {path}, and made it black. Try "
                "another prompt or seed."
            )
        return frames, Outcome(path, settings, result.report, result.seconds, result.is_flagged)

    def _call(self, settings: Settings, observer: Observer) -> Result:
        arguments = call_arguments(self.pipe, settings, self.image, self.mask)
        return timed_call(self.pipe, arguments | {"_observer": observer}, settings.seed or 0)

    def _pasted(self, frames: list[Image.Image], settings: Settings) -> list[Image.Image]:
        """With a mask, the pixels outside it are put back."""
        if self.image is None or self.mask is None or settings.raw_output:
            return frames
        if not (settings.size or settings.width or settings.height):
            frames = [frame.resize(self.image.size, Image.Resampling.LANCZOS) for frame in frames]
        return [keep_outside(frame, self.image, self.mask) for frame in frames]


def _sequential(settings: Settings) -> Settings:
    return settings.changed(fidelity="same", window=1, depth=None, max_batch_size=None)
