"""Single-file checkpoints."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffusers
import torch
from diffusers.loaders.single_file_utils import (
    fetch_diffusers_config,
    infer_diffusers_model_type,
    load_single_file_checkpoint,
)
from safetensors import safe_open

from .failures import hub_failure
from .folders import current_id, load_folder, read_index, unused_by_workers
from .logs import loading_stage

# By the start of diffusers' name for a kind of checkpoint: its pipeline, and its transformer.
_KINDS = {
    ("v1", "v2", "inpainting"): ("StableDiffusionPipeline", None),
    ("xl_", "playground"): ("StableDiffusionXLPipeline", None),
    ("sd3",): ("StableDiffusion3Pipeline", "SD3Transformer2DModel"),
    ("flux-dev", "flux-schnell"): ("FluxPipeline", "FluxTransformer2DModel"),
}


def refuse_pickle(path: Path, allow_pickle: bool) -> None:
    if path.suffix != ".safetensors" and not allow_pickle:
        raise ValueError(
            "it is no .safetensors file, and a pickle can run code. If you trust it, pass "
            "--allow-pickle"
        )


def load_single_file(
    path: Path,
    base: str | None,
    allow_pickle: bool,
    choose: Callable[[str], Any],
    denoisers_only: bool,
) -> Any:
    """Load one checkpoint file, with configs from `base` or from its family's hub repository."""
    refuse_pickle(path, allow_pickle)
    weights = _shapes(path)
    kind = infer_diffusers_model_type(weights)
    names = next((names for starts, names in _KINDS.items() if kind.startswith(starts)), None)
    is_a_guess = kind == "v1" and not any(k.startswith("model.diffusion_model.") for k in weights)
    if names is None or is_a_guess:  # diffusers calls anything that it does not know "v1".
        raise ValueError("it is no Stable Diffusion, SDXL, SD3 or Flux checkpoint")
    pipeline_class, dtype = choose(names[0])
    base = current_id(base or fetch_diffusers_config(weights)["pretrained_model_name_or_path"])
    try:
        skipped = unused_by_workers(read_index(base))
    except OSError as error:
        reason, advice = hub_failure(error) or (str(error).rstrip("."), "")
        raise ValueError(
            f"its configs are in {base}, but {reason}. {advice} You can also name a "
            "folder that has them with --base-model"
        ) from None
    skipped = skipped if denoisers_only else {}

    if names[1] and not any(key.startswith("text_encoders.") for key in weights):
        transformer = getattr(diffusers, names[1]).from_single_file(
            str(path), config=base, subfolder="transformer", torch_dtype=dtype
        )
        return load_folder(
            pipeline_class, base, False, skipped, transformer=transformer, torch_dtype=dtype
        )
    with loading_stage():
        pipe = pipeline_class.from_single_file(str(path), config=base, torch_dtype=dtype, **skipped)
    if "v_pred" in weights:  # The marker that some trainers leave.
        changes = {"prediction_type": "v_prediction", "rescale_betas_zero_snr": "ztsnr" in weights}
        pipe.scheduler = type(pipe.scheduler).from_config(pipe.scheduler.config, **changes)
    return pipe


def _shapes(path: Path) -> dict[str, torch.Tensor]:
    """The checkpoint's tensors; of a safetensors file, only their shapes are read."""
    if path.suffix != ".safetensors":
        return load_single_file_checkpoint(str(path))
    with safe_open(path, "pt") as file:
        keys = file.keys()
        return {key: torch.empty(file.get_slice(key).get_shape(), device="meta") for key in keys}
