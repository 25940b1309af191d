"""Models in diffusers' layout, in a folder or on the hub."""

import functools
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import diffusers
from huggingface_hub import try_to_load_from_cache

from ..internals import CLASS_NAME, NAME_OR_PATH
from ..notes import note, stage
from .failures import hub_failure
from .logs import download_bars, loading_stage

_LIBRARIES = (None, "diffusers", "transformers", "picard_diffusion")
_WITHDRAWN = re.compile(r"stabilityai/(stable-diffusion-2(-[\w-]+)?)")
_WEIGHTS = re.compile(r"\w*model(?:\.(\w+))?(?:-\d+-of-\d+)?\.(safetensors|bin)")
_BESIDE_THE_DENOISER = re.compile("encoder|vae|movq|vqgan|safety_checker")


class _ModularIndex(diffusers.ConfigMixin):
    """Reads the file without importing diffusers' modular pipelines, which takes long."""

    config_name = "modular_model_index.json"


@functools.cache  # One note is enough.
def current_id(model: str) -> str:
    """The id to load: for the withdrawn Stable Diffusion 2, its mirror's unless it is cached."""
    match = _WITHDRAWN.fullmatch(model)
    if not match or isinstance(try_to_load_from_cache(model, "model_index.json"), str):
        return model
    mirror = f"sd2-community/{match[1]}"
    note(f"{model} has been withdrawn from the hub. Using the community's mirror, {mirror}.")
    return mirror


def read_index(model: str) -> dict[str, Any]:
    """Read the model's list of components, and refuse a model that needs code of its own."""
    index = _either_index(model)
    if not isinstance(index.get(CLASS_NAME), str):
        raise ValueError("its pipeline needs custom code, which is never run")
    for name, part in index.items():
        for library in _libraries(part):
            if not _is_installed(library) or Path(model, name, f"{library}.py").exists():
                raise ValueError(f"its {name} needs custom code ({library}), which is never run")
    return index


def is_beside_the_denoiser(component: str) -> bool:
    """Whether it is a network that only the main rank runs, before or after the steps."""
    return bool(_BESIDE_THE_DENOISER.search(component))


def unused_by_workers(index: dict[str, Any]) -> dict[str, None]:
    """The arguments that keep a loader from reading the components that a worker never runs."""
    return {
        k: None
        for k, v in index.items()
        if isinstance(v, list | tuple) and is_beside_the_denoiser(k)
    }


def load_folder(
    pipeline_class: Any, model: str, allow_pickle: bool, skipped: dict[str, None], **arguments: Any
) -> Any:
    """Load a folder or a hub id, from plain weight files or else a variant such as fp16.

    The `skipped` components are downloaded but not loaded. A worker thus sits out a long download
    with the main rank, where it would otherwise give up waiting for it.
    """
    arguments["use_safetensors"] = None if allow_pickle else True
    folder, variant = model, None
    if not Path(model).is_dir():
        stage(f"Downloading what the cache lacks of {model}.")
        with download_bars():
            folder, variant = _download(pipeline_class, model, arguments)
    arguments["variant"] = variant or _only_variant(Path(folder), allow_pickle)
    with loading_stage():
        pipe = pipeline_class.from_pretrained(folder, **arguments | skipped)
    pipe.register_to_config(**{NAME_OR_PATH: model})
    return pipe


def _download(pipeline_class: Any, model: str, arguments: dict[str, Any]) -> tuple[str, str | None]:
    """Download the model, and return its folder in the hub's cache and its variant."""
    errors = []
    for variant in (None, "fp16", "bf16"):
        try:
            return str(pipeline_class.download(model, variant=variant, **arguments)), variant
        except (OSError, ValueError) as error:
            errors.append(error)
    raise next(filter(hub_failure, errors), errors[0])


def _either_index(model: str) -> dict[str, Any]:
    """Read `model_index.json`, or where there is none, `modular_model_index.json`."""
    folder, standard = Path(model), diffusers.DiffusionPipeline
    if folder.is_dir():
        is_standard = (folder / standard.config_name).exists()
        is_modular = not is_standard and (folder / _ModularIndex.config_name).exists()
        return (_ModularIndex if is_modular else standard).load_config(model)
    try:
        return standard.load_config(model)
    except OSError:
        with suppress(OSError):
            return _ModularIndex.load_config(model)
        raise


def _libraries(part: Any) -> list[str]:
    """The libraries that an index's entry names, at its start and in a modular `type_hint`."""
    if not isinstance(part, list) or not part:
        return []
    hint = part[-1].get("type_hint") if isinstance(part[-1], dict) else None
    return [part[0], *_libraries(hint)] if isinstance(part[0], str) else _libraries(hint)


def _only_variant(folder: Path, allow_pickle: bool) -> str | None:
    """Find a variant, such as fp16, that every component without plain weights has."""
    offers = []
    for part in filter(Path.is_dir, folder.iterdir()):
        matches = filter(None, (_WEIGHTS.fullmatch(file.name) for file in part.iterdir()))
        variants = {match[1] for match in matches if allow_pickle or match[2] == "safetensors"}
        if variants and None not in variants:
            offers.append(variants)
    shared = set.intersection(*offers) if offers else set()
    return "fp16" if "fp16" in shared else min(shared, default=None)


def _is_installed(library: str) -> bool:
    """Whether a component's library is here. Some name their pipeline's module as theirs."""
    module = getattr(diffusers.pipelines, library, None)
    return library in _LIBRARIES or getattr(module, "__name__", "").startswith(
        "diffusers.pipelines."
    )
