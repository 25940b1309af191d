"""Parallel Picard sampling for diffusers.

The names in `__all__` are the whole public interface; the subpackages are private. They load on
first use, so that the command line answers `--help` without importing torch.

Read `pipelines/parallel.py` first, which holds `parallelize`, and then `engine/`, which answers its
calls of the network. `docs/contributing.md` lists the packages.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import langevin
    from .demo import DEMO_MODEL
    from .engine.speculation import speculate
    from .pipelines import PicardStableDiffusionPipeline, calibrate, parallelize, serve
    from .report import Report
    from .scheduler import PicardScheduler

__all__ = [
    "DEMO_MODEL",
    "PicardScheduler",
    "PicardStableDiffusionPipeline",
    "Report",
    "calibrate",
    "langevin",
    "parallelize",
    "serve",
    "speculate",
]

_HOMES = {
    "DEMO_MODEL": ".demo",
    "PicardScheduler": ".scheduler",
    "PicardStableDiffusionPipeline": ".pipelines",
    "Report": ".report",
    "SchedulerMixin": ".scheduler",  # diffusers looks for it here when it loads a PicardScheduler.
    "calibrate": ".pipelines",
    "parallelize": ".pipelines",
    "serve": ".pipelines",
    "speculate": ".engine.speculation",
}


def __getattr__(name: str) -> Any:
    if name == "langevin":
        return import_module(".langevin", __name__)
    if name in _HOMES:
        return getattr(import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
