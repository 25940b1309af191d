"""What the libraries say while a model loads: little of it, but never that weights are missing."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import diffusers
import huggingface_hub
import torch
import transformers

from ..internals import IMPORT_LOGGER
from ..notes import shows_progress, stage

_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
# The first is how diffusers and transformers 4 put it, and the second is transformers 5's table.
_SENTENCE = re.compile(r"Some weights of (\w+) were not initialized .*?newly initialized: (.*)")
_TABLE = re.compile(r"(\w+) LOAD REPORT")
_MISSING_ROW = re.compile(r"^(\S.*?)\s*\|\s*MISSING", re.MULTILINE)


class _MissingWeightsHandler(logging.Handler):
    """Turns a record of missing weights into a warning, and hands the others to `handlers`."""

    def __init__(self, handlers: list[logging.Handler]) -> None:
        super().__init__()
        self._handlers = handlers

    def emit(self, record: logging.LogRecord) -> None:
        text = _COLOUR.sub("", record.getMessage())
        if match := _SENTENCE.search(text):
            names = re.findall(r"'([^']+)'", match[2])
        else:
            match, names = _TABLE.search(text), _MISSING_ROW.findall(text)
        if match and names:
            warnings.warn(
                f"The checkpoint of {match[1]} lacks {_some(names)}. Those weights are not the "
                "trained ones, which can spoil the result. Fetch the model again.",
                stacklevel=1,
            )
            return
        for handler in self._handlers:
            handler.handle(record)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the libraries, except about missing weights. What diffusers logs, it also raises."""
    for library in (diffusers, transformers):
        library.utils.logging.disable_progress_bar()
        library.utils.logging.set_verbosity_warning()
    # Older releases of diffusers ignore the argument that replaces it.
    warnings.filterwarnings("ignore", "`torch_dtype` is deprecated")
    warnings.filterwarnings("ignore", ".*local_dir_use_symlinks")  # diffusers' own call.
    logging.getLogger("huggingface_hub").setLevel(logging.ERROR)
    # A pipeline's module is imported on first use, and warns of image processors that we never use.
    logging.getLogger(IMPORT_LOGGER).setLevel(logging.ERROR)
    with ExitStack() as stack:
        for logger in map(logging.getLogger, ("diffusers", "transformers")):
            stack.callback(setattr, logger, "handlers", logger.handlers)
            logger.handlers = [
                _MissingWeightsHandler([] if logger.name == "diffusers" else logger.handlers)
            ]
        yield


@contextmanager
def download_bars() -> Iterator[None]:
    """Show the hub's download bars within the block, on a terminal."""
    if not shows_progress() or huggingface_hub.constants.HF_HUB_DISABLE_PROGRESS_BARS:
        yield
        return
    huggingface_hub.utils.enable_progress_bars()
    try:
        yield
    finally:
        huggingface_hub.utils.disable_progress_bars()


@contextmanager
def loading_stage() -> Iterator[None]:
    """Name the stage and show diffusers' bar of components, on a terminal."""
    stage("Loading the model.")
    if shows_progress():
        diffusers.utils.logging.enable_progress_bar()
    try:
        yield
    finally:
        diffusers.utils.logging.disable_progress_bar()


def require_weights(pipe: Any) -> None:
    """Refuse a pipeline with weights that diffusers left empty, as the checkpoint lacked them."""
    for name, part in pipe.components.items():
        weights = part.named_parameters() if isinstance(part, torch.nn.Module) else ()
        if empty := [key for key, weight in weights if weight.is_meta]:
            raise ValueError(f"the checkpoint of its {name} lacks {_some(empty)}. Fetch it again")


def _some(names: list[str]) -> str:
    shown = ", ".join(sorted(names)[:3])
    return f"{shown} and {len(names) - 3} more" if names[3:] else shown
