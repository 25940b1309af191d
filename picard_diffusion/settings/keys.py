"""The spellings of a setting's name: ours, diffusers' and those of the web interfaces."""

import difflib
import re
from collections.abc import Iterable

_ALIASES = {
    alias: name
    for name, aliases in {
        "as_json": "json",
        "count": "n num_images num_images_per_prompt num_videos_per_prompt",
        "dtype": "torch_dtype",
        "fps": "frame_rate",
        "frames": "num_frames",
        "guidance": "guidance_scale cfg cfg_scale",
        "image": "init_image",
        "image_guidance": "image_guidance_scale",
        "lora": "loras",
        "lora_expert": "lora_experts",
        "lora_scale": "lora_scales lora_weight",
        "mask": "mask_image",
        "model": "model_id pretrained_model_name_or_path",
        "negative_prompt": "negative",
        "output": "o",
        "raw_output": "raw",
        "scheduler": "sampler sampler_name",
        "shift": "flow_shift sample_shift",
        "steps": "num_inference_steps num_steps",
        "strength": "denoising_strength denoise",
        "true_cfg_scale": "true_cfg",
    }.items()
    for alias in aliases.split()
}


def canonical(key: str) -> str:
    name = re.sub(r"[\s_-]+", "_", key.lower()).strip("_")
    return _ALIASES.get(name, name)


def unknown_key(key: str, known: Iterable[str]) -> str:
    """The message for an unknown key. It suggests another only for a likely typing slip."""
    if key == "allow_pickle":
        return "a file cannot allow pickles, as they can run code. Pass --allow-pickle instead."
    known = list(known)
    spellings = [*known, *(alias for alias, name in _ALIASES.items() if name in known)]
    alike = [spelling for spelling in spellings if abs(len(spelling) - len(key)) <= 1]
    if nearest := difflib.get_close_matches(key, alike, 1, 0.75):
        return f"unknown key {key!r}. Did you mean {nearest[0]!r}?"
    return f"unknown key {key!r}. Remove it; `generate --help` lists the settings."
