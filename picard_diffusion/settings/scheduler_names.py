"""The names of schedulers: ours, Automatic1111's, ComfyUI's and diffusers'."""

import re
from typing import Any

SchedulerRecipe = tuple[str, dict[str, Any]]  # A class's name, and changes to its config.

_MULTISTEP, _SINGLESTEP = "DPMSolverMultistepScheduler", "DPMSolverSinglestepScheduler"
_ODE, _SDE = {"algorithm_type": "dpmsolver++"}, {"algorithm_type": "sde-dpmsolver++"}
_PLAIN = {"use_karras_sigmas": False}
_SPACINGS = ("karras", "exponential", "beta")

_FIXED: dict[str, SchedulerRecipe] = {
    "picard": ("PicardScheduler", {"probability_flow": False}),
    "picard-ode": ("PicardScheduler", {"probability_flow": True}),
    "ddim": ("DDIMScheduler", {}),
    "ddpm": ("DDPMScheduler", {}),
    "pndm": ("PNDMScheduler", {"skip_prk_steps": True}),
    "euler-a": ("EulerAncestralDiscreteScheduler", {}),
    "lcm": ("LCMScheduler", {}),
    "tcd": ("TCDScheduler", {}),
    "flow-euler": ("FlowMatchEulerDiscreteScheduler", {}),
    "flow-heun": ("FlowMatchHeunDiscreteScheduler", {}),
    "edm-euler": ("EDMEulerScheduler", {}),
    "edm-dpm++": ("EDMDPMSolverMultistepScheduler", _ODE),
}
_RESPACEABLE: dict[str, SchedulerRecipe] = {
    "euler": ("EulerDiscreteScheduler", {}),
    "heun": ("HeunDiscreteScheduler", {}),
    "lms": ("LMSDiscreteScheduler", {}),
    "dpm++": (_MULTISTEP, _ODE | _PLAIN),
    "dpm++-sde": (_MULTISTEP, _SDE | _PLAIN),
    "dpm++-3m-sde": (_MULTISTEP, _SDE | _PLAIN | {"solver_order": 3}),
    "dpm++-2s": (_SINGLESTEP, _ODE | _PLAIN | {"lower_order_final": True}),
    "dpm++-2s-sde": (_SINGLESTEP, _SDE | _PLAIN | {"lower_order_final": True}),
    "kdpm2": ("KDPM2DiscreteScheduler", _PLAIN),
    "kdpm2-a": ("KDPM2AncestralDiscreteScheduler", _PLAIN),
    "deis": ("DEISMultistepScheduler", _PLAIN | {"algorithm_type": "deis"}),
    "sa-solver": ("SASolverScheduler", _PLAIN | {"algorithm_type": "data_prediction"}),
    "unipc": ("UniPCMultistepScheduler", {}),
}
NAMES = (*_FIXED, *_RESPACEABLE)
SCHEDULERS: dict[str, SchedulerRecipe] = _FIXED | _RESPACEABLE
SCHEDULERS |= {
    f"{name}-{spacing}": (
        kind,
        changes | {f"use_{one}_sigmas": one == spacing for one in _SPACINGS},
    )
    for name, (kind, changes) in _RESPACEABLE.items()
    for spacing in _SPACINGS
}

_ELSEWHERE = {
    "euler ancestral": "euler-a",
    "plms": "pndm",
    "dpm++ 2m": "dpm++",
    "dpm++ 2m sde": "dpm++-sde",
    "dpm++ sde": "dpm++-2s-sde",  # There it is the single-step solver; our dpm++-sde is 2M SDE.
    "dpm++ 2s a": "dpm++-2s-sde",
    "dpm++ 2s ancestral": "dpm++-2s-sde",
    "dpm2": "kdpm2",
    "dpm2 a": "kdpm2-a",
    "dpm2 ancestral": "kdpm2-a",
    "unipc bh2": "unipc",
}


def scheduler_name(text: Any) -> str:
    """Our name for a scheduler, however it is spelled."""
    if (name := str(text).strip().lower()) in SCHEDULERS:
        return name
    spellings = {
        **{kind: name for name, (kind, _) in reversed((_FIXED | _RESPACEABLE).items())},
        **{name: name for name in NAMES},
        **_ELSEWHERE,
    }
    ours = {_squeezed(spelling): name for spelling, name in spellings.items()}
    squeezed = _squeezed(name)
    spacing = next(filter(squeezed.endswith, _SPACINGS), "")
    if (base := ours.get(squeezed.removesuffix(spacing))) is None:
        raise ValueError(f"use one of {', '.join(NAMES)}")
    if spacing and base not in _RESPACEABLE:
        raise ValueError(f"diffusers has no {spacing} spacing for {base}, so use plain {base}")
    return f"{base}-{spacing}" if spacing else base


def _squeezed(spelling: str) -> str:
    letters = re.sub(r"[^a-z0-9+]", "", spelling.lower()).replace("dpmpp", "dpm++")
    return re.sub(r"discrete|scheduler|gpu|normal$|automatic$", "", letters)
