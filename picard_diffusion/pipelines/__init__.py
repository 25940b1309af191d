"""Parallel sampling inside stock diffusers pipelines. Private but for the names below."""

from .calibration import calibrate
from .parallel import PicardStableDiffusionPipeline, parallelize
from .ranks import serve

__all__ = ["PicardStableDiffusionPipeline", "calibrate", "parallelize", "serve"]
