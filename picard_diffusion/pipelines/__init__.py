"""Parallel sampling inside stock diffusers pipelines. Private but for the names below."""

from .parallel import PicardStableDiffusionPipeline, parallelize
from .ranks import serve

__all__ = ["PicardStableDiffusionPipeline", "parallelize", "serve"]
