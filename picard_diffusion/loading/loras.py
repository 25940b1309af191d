"""Loading LoRAs into a pipeline, each with its scale, and into both experts of a model with two."""

from pathlib import Path
from typing import Any

from ..settings.model import Lora
from .checkpoints import refuse_pickle


def load_lora(pipe: Any, lora: Lora, name: str, allow_pickle: bool, denoisers_only: bool) -> bool:
    """Load a LoRA as `name`. False if it is for the text encoder alone, which a worker lacks."""
    if denoisers_only:
        pipe.load_lora_into_text_encoder = lambda *args, **kwargs: None
    source: str | Path = lora.source
    arguments = {"adapter_name": name, "use_safetensors": None if allow_pickle else True}
    if (path := Path(source)).is_file():
        refuse_pickle(path, allow_pickle)
        source, arguments["weight_name"] = path.parent, path.name
    for target in _targets(pipe, lora):
        pipe.load_lora_weights(source, **arguments, **target)
    is_loaded = any(name in names for names in pipe.get_list_adapters().values())
    if not (is_loaded or denoisers_only):
        raise ValueError("none of its weights fits this model")
    return is_loaded


def _targets(pipe: Any, lora: Lora) -> list[dict[str, bool]]:
    """diffusers' arguments for each network to load into. Unasked, it takes only the first."""
    high: dict[str, bool] = {}
    low = {"load_into_transformer_2": True}
    if getattr(pipe, "transformer_2", None) is not None:
        return {"high": [high], "low": [low], "both": [high, low]}[lora.expert]
    if lora.expert == "low":
        raise ValueError("this model has no second expert. Leave out --lora-expert")
    return [high]
