"""Models in diffusers' layout, in a folder or on the hub."""

import functools
import re
from pathlib import Path
from typing import Any

import diffusers
from huggingface_hub import try_to_load_from_cache

from ..notes import note

_LIBRARIES = (None, "diffusers", "transformers", "picard_diffusion")
_WITHDRAWN = re.compile(r"stabilityai/(stable-diffusion-2(-[\w-]+)?)")
_WEIGHTS = re.compile(r"\w*model(?:\.(\w+))?(?:-\d+-of-\d+)?\.(safetensors|bin)")


@functools.cache  # One note is enough.
def current_id(model: str) -> str:
    """Stability AI has withdrawn Stable Diffusion 2. A copy in the hub's cache still loads."""
    match = _WITHDRAWN.fullmatch(model)
    if not match or isinstance(try_to_load_from_cache(model, "model_index.json"), str):
        return model
    mirror = f"sd2-community/{match[1]}"
    note(f"{model} has been withdrawn from the hub. Using the community's mirror, {mirror}.")
    return mirror


def read_index(model: str) -> dict[str, Any]:
    """The model's `model_index.json`, unless loading it would run code of its own."""
    index = diffusers.DiffusionPipeline.load_config(model)
    if not isinstance(index.get("_class_name"), str):
        raise ValueError("its pipeline needs custom code, which is never run")
    for name, part in index.items():
        library = part[0] if isinstance(part, list) and part else None
        is_foreign = isinstance(library, str) and not _is_installed(library)
        if is_foreign or Path(model, name, f"{library}.py").exists():
            raise ValueError(f"its {name} needs custom code ({library}), which is never run")
    return index


def load_folder(pipeline_class: Any, model: str, allow_pickle: bool, **arguments: Any) -> Any:
    """Plain weight files where there are any, and else a variant such as fp16."""
    arguments["use_safetensors"] = None if allow_pickle else True
    if Path(model).is_dir():
        variant = _only_variant(Path(model), allow_pickle)
        return pipeline_class.from_pretrained(model, variant=variant, **arguments)
    try:
        return pipeline_class.from_pretrained(model, **arguments)
    except OSError as error:
        for variant in ("fp16", "bf16"):
            try:
                return pipeline_class.from_pretrained(model, variant=variant, **arguments)
            except (OSError, ValueError):
                continue
        raise error


def _only_variant(folder: Path, allow_pickle: bool) -> str | None:
    """A variant that every component without plain weights has."""
    offers = []
    for part in filter(Path.is_dir, folder.iterdir()):
        matches = filter(None, (_WEIGHTS.fullmatch(file.name) for file in part.iterdir()))
        variants = {match[1] for match in matches if allow_pickle or match[2] == "safetensors"}
        if variants and None not in variants:
            offers.append(variants)
    shared = set.intersection(*offers) if offers else set()
    return "fp16" if "fp16" in shared else min(shared, default=None)


def _is_installed(library: str) -> bool:
    """Some components live beside their pipeline, and name its module as their library."""
    module = getattr(diffusers.pipelines, library, None)
    return library in _LIBRARIES or getattr(module, "__name__", "").startswith(
        "diffusers.pipelines."
    )
