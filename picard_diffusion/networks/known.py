"""What is established of the most common networks, so that their batches need no test."""

from typing import Any

from torch import Tensor

from ..internals import uncompiled
from ..objects.flat import Flat

#: With their stock code, these treat each row on its own. The parity tests hold them to that.
_NETWORKS = {
    *("ControlNetModel", "MultiControlNetModel", "UNet2DConditionModel", "UNet2DModel"),
    *("FluxTransformer2DModel", "SD3Transformer2DModel"),
}
#: Arguments that hold no rows, even if their length happens to match the batch.
SHARED_ARGUMENTS = frozenset({"img_ids", "ip_adapter_masks", "txt_ids"})
_BY_ROW = {
    *("added_cond_kwargs", "controlnet_cond", "encoder_hidden_states", "guidance"),
    *("hidden_states", "ip_adapter_image_embeds", "pooled_projections", "sample", "timestep_cond"),
    *("timestep", "down_intrablock_additional_residuals"),
}


def are_established(models: list[Any]) -> bool:
    kinds = [type(uncompiled(model)) for model in models]
    return all(k.__name__ in _NETWORKS and k.__module__.startswith("diffusers.") for k in kinds)


def has_usual_arguments(call: Flat, rows: int) -> bool:
    """Whether each tensor is one of which we know if it has rows, and has as many as it should."""
    for path, position in call.layout.paths.items():
        names = {key for key in path if type(key) is str}
        if isinstance(leaf := call.leaves[position], Tensor) and not names & SHARED_ARGUMENTS:
            is_time = leaf.ndim == 0 and names <= {"timestep"}
            if not (is_time or (leaf.shape[:1] == (rows,) and (not names or names & _BY_ROW))):
                return False
    return True
