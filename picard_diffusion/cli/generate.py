"""Making one image: from settings to a pipeline call, a PNG and a line of results."""

import json
import math
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from PIL import Image

from ..recipes.calls import call_arguments, with_defaults
from ..recipes.images import psnr
from ..recipes.notes import plain
from ..recipes.settings import Settings
from ..recipes.stored import metadata
from ..solver.report import Report
from .outputs import save, sequential_twin


@dataclass(frozen=True)
class Outcome:
    path: Path
    settings: Settings
    report: Report
    seconds: float
    sequential: "Outcome | None" = None
    psnr: float = math.inf

    def line(self) -> str:
        text = (
            f"{plain(self.path)}: seed {self.settings.seed}, {self.report.steps} steps, "
            f"{self.report.rounds} rounds, {self.seconds:.2f} seconds"
        )
        if self.sequential is None:
            return text
        return f"{text}; sequential {self.sequential.seconds:.2f} seconds, PSNR {self.psnr:.1f} dB"

    def json(self) -> str:
        counts = ("steps", "rounds", "evaluations", "window", "ranks")
        values: dict[str, Any] = {
            "path": str(self.path),
            "prompt": self.settings.prompt,
            "seed": self.settings.seed,
        }
        values |= {name: getattr(self.report, name) for name in counts}
        values["seconds"] = round(self.seconds, 4)
        if self.sequential is not None:
            values["sequential_path"] = str(self.sequential.path)
            values["sequential_seconds"] = round(self.sequential.seconds, 4)
            values["psnr"] = round(self.psnr, 2) if self.psnr < math.inf else None
        return json.dumps(values)


@dataclass(frozen=True)
class Generator:
    pipe: Any
    image: Image.Image | None
    mask: Image.Image | None
    overwrite: bool
    compare: bool

    def make(self, settings: Settings, path: Path) -> Outcome:
        picture, outcome = self._make(settings, path)
        if not self.compare:
            return outcome
        reference, sequential = self._make(
            settings.changed(window=1, depth=None), sequential_twin(path)
        )
        return replace(outcome, sequential=sequential, psnr=psnr(picture, reference))

    def _make(self, settings: Settings, path: Path) -> tuple[Image.Image, Outcome]:
        settings = with_defaults(self.pipe, settings)
        arguments = call_arguments(self.pipe, settings, self.image, self.mask)
        start = time.perf_counter()
        output = self.pipe(**arguments)
        seconds = time.perf_counter() - start
        if settings.depth is None:
            settings = settings.changed(window=output.report.window)
        path = save(output.images[0], metadata(settings), path, self.overwrite)
        return output.images[0], Outcome(path, settings, output.report, seconds)
