"""What neither a model's files nor its pipeline's signature tell about its family."""

from dataclasses import dataclass

_FLOW_MATCH = ("flow-euler", "flow-heun")
_FLOW_SOLVERS = (*_FLOW_MATCH, "unipc", "dpm++", "dpm++-sde", "dpm++-2s", "deis", "sa-solver")


@dataclass(frozen=True)
class Family:
    """The facts about one family of models.

    Attributes:
        half: The dtype on an accelerator. By default float16 for a UNet, and else bfloat16.
        without_bfloat16: What replaces bfloat16 on a GPU that only emulates it. Many networks that
            were trained in bfloat16 overflow in float16.
        float32_parts: Components that half precision spoils.
        multiple: What the pipeline wants the sides to divide by, whatever its networks are.
        frames: What the frames after the first must divide by, whatever its networks are.
        fps: The rate of the clips that it was trained on.
        flow_schedulers: What can replace its own flow scheduler. Most loops lay out their own
            noise levels, which only their own scheduler takes.
        least_binned: The least `sample_size` for which the pipeline has a table of sizes.
    """

    half: str | None = None
    without_bfloat16: str = "float32"
    float32_parts: tuple[str, ...] = ()
    multiple: int = 8
    frames: int = 1
    fps: int = 24
    flow_schedulers: tuple[str, ...] = ()
    least_binned: int = 0


_FAMILIES = {
    "CogVideoX": Family(frames=8, fps=8),
    "Flux": Family(without_bfloat16="float16"),
    "HunyuanVideo": Family(multiple=16),
    "LTX": Family(multiple=32),
    "Mochi": Family(fps=30),
    "PixArt": Family(half="float16", least_binned=32),
    "Sana": Family(multiple=32, flow_schedulers=_FLOW_SOLVERS, least_binned=16),
    "StableDiffusion3": Family(without_bfloat16="float16", flow_schedulers=_FLOW_MATCH),
    "Wan": Family(
        without_bfloat16="float16",
        float32_parts=("vae",),
        multiple=16,
        fps=16,
        flow_schedulers=_FLOW_SOLVERS,
    ),
}


def family_of(class_name: str) -> Family:
    return next((one for start, one in _FAMILIES.items() if class_name.startswith(start)), Family())
