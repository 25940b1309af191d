"""From settings to a loaded parallel pipeline, with no pickle unasked and no remote code."""

import copy
import functools
import inspect
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import diffusers
import torch
import transformers

# Importing the pipelines makes transformers warn of image processors that we never use.
transformers.logging.set_verbosity_error()

from ..demo import DEMO_MODEL  # noqa: E402
from ..pipelines import parallelize, serve  # noqa: E402
from ..settings.model import Settings  # noqa: E402
from .checkpoints import load_single_file, refuse_pickle  # noqa: E402
from .devices import claim_device  # noqa: E402
from .families import family_of  # noqa: E402
from .folders import current_id, load_folder, read_index  # noqa: E402
from .schedulers import scheduler_for  # noqa: E402
from .tasks import class_for_task, makes_video, require_text_cleaner  # noqa: E402

Choose = Callable[[str, dict[str, Any]], Any]  # From a saved class name and index to a class.


def run_with_pipeline(settings: Settings, allow_pickle: bool, main: Callable[[Any], None]) -> None:
    """Load the pipeline on every rank, and run `main` with it on the main one."""
    pipe = parallelize(load_pipeline(settings, allow_pickle))
    serve(pipe, lambda: main(pipe))


def for_task(pipe: Any, image: bool, mask: bool) -> Any:
    """The parallel pipeline for this input, on the weights of `pipe` and with its options."""
    wanted = class_for_task(pipe._stock_class.__name__, pipe.config, image, mask)
    if wanted is pipe._stock_class:
        return pipe
    # A constructor may edit its scheduler's config, so it gets one to throw away.
    offered = {**pipe.config, **pipe.components, "scheduler": copy.deepcopy(pipe.scheduler)}
    names = inspect.signature(wanted.__init__).parameters.keys() & offered.keys()
    stock = wanted(**{name: offered[name] for name in names})
    stock.scheduler = pipe.scheduler
    stock.set_progress_bar_config(**getattr(pipe, "_progress_bar_config", {}))
    sibling = parallelize(stock)
    sibling._options = pipe._options
    return sibling


def is_video_model(settings: Settings) -> bool:
    """Told from the model's index alone, before any weights are fetched."""
    model = settings.model or DEMO_MODEL
    if Path(model).is_file():
        return False
    model = current_id(model)
    with _loading("model", model):
        index = read_index(model)
        return makes_video(_by_task(settings)(index["_class_name"], index))


def load_pipeline(settings: Settings, allow_pickle: bool, choose: Choose | None = None) -> Any:
    """The stock pipeline, by default of the class that takes the settings' image and mask."""
    device = claim_device(settings.device)
    model = current_id(settings.model or DEMO_MODEL)
    with _loading("model", model):
        load = _load_file if Path(model).is_file() else _load_folder
        pipe = load(model, settings, device, allow_pickle, choose or _by_task(settings))
    if settings.lora is not None:
        with _loading("LoRA", settings.lora):
            _load_lora(pipe, settings.lora, settings.lora_scale, allow_pickle)
    with _quietly():
        pipe.scheduler = scheduler_for(pipe, settings)
        return pipe.to(device)


def _load_file(
    model: str, settings: Settings, device: torch.device, allow_pickle: bool, choose: Choose
) -> Any:
    def with_dtype(name: str) -> tuple[Any, torch.dtype]:
        has_unet = not name.startswith(("Flux", "StableDiffusion3"))
        return choose(name, {}), _dtype(name, has_unet, settings, device)

    return load_single_file(Path(model), settings.base_model, allow_pickle, with_dtype)


def _load_folder(
    model: str, settings: Settings, device: torch.device, allow_pickle: bool, choose: Choose
) -> Any:
    index = read_index(model)
    name = index["_class_name"]
    dtype: Any = _dtype(name, "unet" in index, settings, device)
    if parts := family_of(name).float32_parts:
        dtype = {"default": dtype} | dict.fromkeys(parts, torch.float32)
    absent = {part: None for part, source in index.items() if source == [None, None]}
    pipeline_class = choose(name, index)
    require_text_cleaner(pipeline_class)
    return load_folder(pipeline_class, model, allow_pickle, torch_dtype=dtype, **absent)


def _by_task(settings: Settings) -> Choose:
    image, mask = settings.image is not None, settings.mask is not None
    return functools.partial(class_for_task, image=image, mask=mask)


def _dtype(name: str, has_unet: bool, settings: Settings, device: torch.device) -> torch.dtype:
    half = family_of(name).half or ("float16" if has_unet else "bfloat16")
    return getattr(torch, settings.dtype or ("float32" if device.type == "cpu" else half))


def _load_lora(pipe: Any, lora: str, scale: float, allow_pickle: bool) -> None:
    source = {"use_safetensors": None if allow_pickle else True}
    if (path := Path(lora)).is_file():
        refuse_pickle(path, allow_pickle)
        pipe.load_lora_weights(path.parent, weight_name=path.name, adapter_name="lora", **source)
    else:
        pipe.load_lora_weights(lora, adapter_name="lora", **source)
    if not pipe.get_list_adapters():
        raise ValueError("none of its weights fits this model")
    pipe.set_adapters("lora", scale)


@contextmanager
def _quietly() -> Iterator[None]:
    for library in (diffusers, transformers):
        library.utils.logging.disable_progress_bar()
    # Older releases of diffusers ignore the argument that replaces it.
    warnings.filterwarnings("ignore", "`torch_dtype` is deprecated")
    warnings.filterwarnings("ignore", ".*local_dir_use_symlinks")  # diffusers' own call.
    logging.getLogger("huggingface_hub").setLevel(logging.ERROR)
    transformers.logging.set_verbosity_warning()
    # A pipeline's module is imported on first use, and warns of torchvision as above.
    transformers.logging.get_logger("transformers.utils.import_utils").setLevel(logging.ERROR)
    diffusers.logging.set_verbosity(logging.CRITICAL)  # It logs an error and then raises it.
    try:
        yield
    finally:
        diffusers.logging.set_verbosity_warning()


@contextmanager
def _loading(what: str, name: str) -> Iterator[None]:
    try:
        with _quietly():
            yield
    except Exception as error:
        raise _load_error(what, name, error) from error


def _load_error(what: str, name: str, error: Exception) -> ValueError:
    reason = " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
    if isinstance(error, OSError) and "safetensors" in reason and "no file named" in reason:
        advice = " If it has pickle weights (.bin) that you trust, pass --allow-pickle."
    elif not Path(name).exists() and isinstance(error, OSError):
        reason = "it is no file or folder here, and the hub did not deliver it"
        advice = " Check the name, the network, and `hf auth login` for a gated model."
    elif Path(name).exists() and not isinstance(error, ValueError | ImportError):
        advice = " If its files are damaged, fetch them again."
    else:
        advice = ""
    return ValueError(f"Cannot load the {what} {name}: {reason}.{advice}")
