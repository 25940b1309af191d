"""From settings to a loaded parallel pipeline, with no pickle unasked and no remote code."""

import copy
import inspect
import logging
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffusers
import torch
import transformers

# Importing the pipelines makes transformers warn of image processors that we never use.
transformers.logging.set_verbosity_error()

from ..demo import DEMO_MODEL  # noqa: E402
from ..pipelines import parallelize, serve  # noqa: E402
from ..pipelines.adapters.families import FAMILIES  # noqa: E402
from ..scheduler import PicardScheduler  # noqa: E402
from .checkpoints import check_no_custom_code, load_single_file, refuse_pickle  # noqa: E402
from .settings import SCHEDULERS, Settings  # noqa: E402
from .tasks import class_for_task  # noqa: E402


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


def load_pipeline(settings: Settings, allow_pickle: bool) -> Any:
    device = _device(settings.device)
    model = settings.model or DEMO_MODEL
    for library in (diffusers, transformers):
        library.utils.logging.disable_progress_bar()
    transformers.logging.set_verbosity_warning()
    diffusers.logging.set_verbosity(logging.CRITICAL)  # It logs an error and then raises it.
    # Older releases of diffusers ignore the argument that replaces it.
    warnings.filterwarnings("ignore", "`torch_dtype` is deprecated")
    warnings.filterwarnings("ignore", ".*local_dir_use_symlinks")  # diffusers' own call.
    logging.getLogger("huggingface_hub").setLevel(logging.ERROR)

    def choose(class_name: str) -> tuple[Any, torch.dtype]:
        half = "bfloat16" if class_name.startswith(("Flux", "StableDiffusion3")) else "float16"
        dtype = settings.dtype or ("float32" if device.type == "cpu" else half)
        return getattr(diffusers, _class_for_task(class_name, settings)), getattr(torch, dtype)

    try:
        if Path(model).is_file():
            pipe = load_single_file(Path(model), settings.base_model, allow_pickle, choose)
        else:
            pipe = _load_folder(model, allow_pickle, choose)
    except Exception as error:
        raise _load_error("model", model, error) from error
    if settings.lora is not None:
        try:
            _load_lora(pipe, settings.lora, settings.lora_scale, allow_pickle)
        except Exception as error:
            raise _load_error("LoRA", settings.lora, error) from error
    pipe.scheduler = _scheduler(pipe.scheduler, settings)
    pipe.to(device)
    diffusers.logging.set_verbosity_warning()
    return pipe


def _device(name: str | None) -> torch.device:
    found = {
        "cuda": torch.cuda.is_available(),
        "mps": torch.backends.mps.is_available(),
        "cpu": True,
    }
    device = torch.device(name or next(kind for kind in found if found[kind]))
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    missing = device.type == "cuda" and device.index >= torch.cuda.device_count()
    if missing or not found[device.type]:
        raise ValueError(f"This machine has no device {device}. Leave out --device, or choose cpu.")
    return device


def _class_for_task(name: str, settings: Settings) -> str:
    if name not in FAMILIES:
        raise ValueError(f"{name} is not a supported pipeline")
    family = name.removesuffix("Pipeline").removesuffix("Img2Img").removesuffix("Inpaint")
    if family not in ("StableDiffusion", "StableDiffusionXL"):
        return name
    return (
        family + ("Inpaint" if settings.mask else "Img2Img" if settings.image else "") + "Pipeline"
    )


def _load_folder(model: str, allow_pickle: bool, choose: Callable[[str], Any]) -> Any:
    index = diffusers.DiffusionPipeline.load_config(model)
    check_no_custom_code(model, index)
    pipeline_class, dtype = choose(index["_class_name"])
    safetensors = None if allow_pickle else True
    absent = {name: None for name, part in index.items() if part == [None, None]}
    return pipeline_class.from_pretrained(
        model, torch_dtype=dtype, use_safetensors=safetensors, **absent
    )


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


def _load_error(what: str, name: str, error: Exception) -> ValueError:
    reason = " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
    if isinstance(error, OSError) and "safetensors" in reason and "no file named" in reason:
        advice = " If it has pickle weights (.bin) that you trust, pass --allow-pickle."
    elif not Path(name).exists() and isinstance(error, OSError):
        reason = "it is no file or folder here, and the hub did not deliver it"
        advice = " Check the name, the network, and `hf auth login` for a gated model."
    elif Path(name).exists() and not isinstance(error, ValueError):
        advice = " If its files are damaged, fetch them again."
    else:
        advice = ""
    return ValueError(f"Cannot load the {what} {name}: {reason}.{advice}")


def _scheduler(current: Any, settings: Settings) -> Any:
    scheduler_class, changes = type(current), dict[str, Any]()
    is_flow = isinstance(current, diffusers.FlowMatchEulerDiscreteScheduler)
    if is_flow and settings.prediction_type:
        raise ValueError("A flow-matching model takes no --prediction-type.")
    if settings.scheduler is not None:
        if is_flow != (settings.scheduler == "flow-euler"):
            raise ValueError(
                "flow-euler is the scheduler of SD3 and Flux, and theirs alone. Leave out "
                "--scheduler to use the model's own."
            )
        name, preset = SCHEDULERS[settings.scheduler]
        scheduler_class = PicardScheduler if name == "PicardScheduler" else getattr(diffusers, name)
        changes |= preset
        if name in ("DDIMScheduler", "DDPMScheduler"):  # Their default clips, which ruins latents.
            changes["clip_sample"] = current.config.get("clip_sample", False)
    changes |= settings.model_dump(include={"prediction_type", "num_slices"}, exclude_none=True)
    if scheduler_class is type(current) and not changes:
        return current
    return scheduler_class.from_config(current.config, **changes)
