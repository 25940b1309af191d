"""Making one image or video: from a job to a file and a line of results."""

import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from PIL import Image

from ..loading.calls import CallResult, with_defaults
from ..loading.images import keep_outside
from ..notes import note, one_line, stage
from ..psnr import psnr
from ..report import Report
from ..settings.model import Settings
from .comparison import comparison_png
from .job_sampler import JobSampler, sequential
from .jobs import OutputJob
from .outputs import comparison_path, encode, save, sequential_twin

_SEQUENTIAL = "sequential too"


@dataclass(frozen=True)
class Outcome:
    """A saved output with its cost, and with --compare, the sequential one beside it."""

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
        """The stock loop's seconds on one device, divided by this run's."""
        return self.sequential.seconds / self.seconds if self.sequential else 1.0

    @property
    def label(self) -> str:
        """A caption that says how it was really sampled, whatever the settings allowed."""
        report = self.report
        if report.evaluations > report.rounds:
            return "parallel"
        if report.interpolated:
            return "interpolated"
        return f"on {report.devices} devices" if report.devices > 1 else _SEQUENTIAL

    def line(self) -> str:
        counts = f"{self.report.steps} steps, {self.report.rounds} rounds"
        if self.report.devices > 1:
            counts += f" on {self.report.devices} devices"
        if self.settings.fidelity == "close":
            counts += f", {self.report.interpolated} interpolated"
        name, seed = one_line(self.path), self.settings.seed
        text = f"{name}: seed {seed}, {counts}, {self.seconds:.2f} seconds"
        if self.sequential is None:
            return text
        if self.label == _SEQUENTIAL:
            return f"{text}; both runs were sequential, so there is no speed-up to measure"
        likeness = f"PSNR {self.psnr:.1f} dB" if self.psnr < math.inf else "the same pixels"
        return (
            f"{text}; sequential {self.sequential.seconds:.2f} seconds, "
            f"speed-up {self.speedup:.2f}x, {likeness}"
        )

    def json(self) -> str:
        counts = ("steps", "rounds", "evaluations", "interpolated", "window", "devices", "ranks")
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
class OutputMaker:
    """Samples a job and saves it, with --compare's files if those are asked for."""

    sampler: JobSampler
    overwrite: bool
    compare: bool

    def make(self, job: OutputJob, path: Path) -> Outcome:
        settings = job.settings
        frames, outcome = self._save(self.sampler.sample(settings), settings, path, job.key)
        if not self.compare:
            return outcome
        reference, stock = self._save(
            self.sampler.sample_stock(settings), sequential(settings), sequential_twin(path)
        )
        sheet = comparison_png(frames, reference, outcome.label)
        picture = save(sheet, comparison_path(path), self.overwrite)
        stage(f"Saved both and their difference in {picture}.")
        return replace(outcome, comparison=picture, sequential=stock, psnr=psnr(frames, reference))

    def _save(
        self, result: CallResult, settings: Settings, path: Path, job_key: str | None = None
    ) -> tuple[list[Image.Image], Outcome]:
        settings = with_defaults(self.sampler.pipe, settings)
        if settings.depth is None:
            settings = settings.changed(window=result.report.window)
        frames = self._pasted(result.frames, settings)
        stage(f"Saving {path}.")
        path = save(encode(frames, settings, path, job_key), path, self.overwrite)
        if result.is_flagged:
            note(
                f"Warning: the model's safety checker flagged {path}, and made it black. Try "
                "another prompt or seed."
            )
        return frames, Outcome(path, settings, result.report, result.seconds, result.is_flagged)

    def _pasted(self, frames: list[Image.Image], settings: Settings) -> list[Image.Image]:
        """Put back the input's pixels outside the mask, if there is one."""
        image, mask = self.sampler.inputs(settings)
        if image is None or mask is None or settings.raw_output:
            return frames
        if not (settings.size or settings.width or settings.height):
            frames = [frame.resize(image.size, Image.Resampling.LANCZOS) for frame in frames]
        return [keep_outside(frame, image, mask) for frame in frames]
