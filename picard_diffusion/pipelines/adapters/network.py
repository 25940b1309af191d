"""The denoiser, with its ControlNet, as one function of a batch of rows from many steps."""

from collections.abc import Iterator
from typing import Any

import torch
from diffusers.utils.torch_utils import is_compiled_module
from torch import Tensor, nn

from ...execution.batch import Batch, Job
from ...execution.trees import map_tensors
from ..standin import StandIn
from .call import Call
from .families import family_of

# Arguments are told apart by name, never by shape: Flux's ids can happen to match the batch.
_PER_ROW = {
    "added_cond_kwargs",
    "controlnet_cond",
    "encoder_hidden_states",
    "extra_channels",
    "guidance",
    "ip_adapter_image_embeds",
    "pooled_projections",
    "timestep_cond",
}
_SHARED = {"img_ids", "ip_adapter_masks", "txt_ids"}
_RESIDUALS = ("down_block_additional_residuals", "mid_block_additional_residual")


def conditioning_of(call: Call) -> dict[str, Any]:
    """All that a call gives the network but its latents, timestep and ControlNet scale."""
    kwargs = {name: value for name, value in call.kwargs.items() if name not in _RESIDUALS}
    conditioning: dict[str, Any] = {"denoiser": kwargs}
    if call.sample.shape[1] > (channels := call.shape[1]):  # 9-channel inpainting
        conditioning["extra_channels"] = call.sample[:, channels:]
    if call.control is not None:
        control = dict(call.control)
        conditioning["control_rows"] = len(control.pop("sample"))
        del control["conditioning_scale"]
        conditioning["control"] = control
    return conditioning


def irregularity(call: Call) -> str | None:
    """Why the rows of this call cannot be laid out for several steps, if they cannot."""
    conditioning, rows = conditioning_of(call), len(call.sample)
    parts = [(conditioning["denoiser"], rows)]
    if call.control is not None:
        control_rows = conditioning["control_rows"]
        parts.append((conditioning["control"], control_rows))
        if control_rows * len(call.kwargs[_RESIDUALS[1]]) != rows:
            return f"the ControlNet has {control_rows} rows where the latents have {rows}"
    for arguments, count in parts:
        for name, tensor in _tensors(arguments):
            if name not in _PER_ROW:
                return f"it is not known how to batch the argument `{name}`"
            if tensor.shape[:1] != (count,):
                return f"`{name}` has the shape {list(tensor.shape)} for {count} rows of latents"
    return None


def network_of(pipe: Any) -> "Network":
    denoiser = getattr(pipe, family_of(pipe._stock_class).denoiser)
    if type(denoiser) is StandIn:
        raise RuntimeError("A pipeline cannot be called from its own callback.")
    return Network(denoiser, vars(pipe).get("controlnet"))


class Network:
    """The real modules of a pipeline."""

    def __init__(self, denoiser: nn.Module, controlnet: nn.Module | None) -> None:
        self.denoiser = denoiser
        self.controlnet = controlnet
        self._checked: Job | None = None

    @property
    def models(self) -> list[Any]:
        return [model for model in (self.denoiser, self.controlnet) if model is not None]

    def modules(self) -> Iterator[Any]:
        for model in self.models:
            yield from model.modules()

    @property
    def is_compiled(self) -> bool:
        return any(
            is_compiled_module(module)
            or module._compiled_call_impl is not None
            or hasattr(vars(module).get("forward"), "_torchdynamo_orig_callable")
            for module in self.modules()
        )

    def as_called(self, call: Call) -> Tensor:
        """The very call that the stock loop made, with whatever the network makes of it."""
        kwargs = dict(call.kwargs)
        if self.controlnet is not None and call.control is not None:
            control = dict(call.control)
            down, middle = self.controlnet(
                control.pop("sample"), call.timestep, **control, return_dict=False
            )
            if len(kwargs[_RESIDUALS[1]]) == 2:
                *down, middle = (torch.cat([torch.zeros_like(r), r]) for r in (*down, middle))
            kwargs |= dict(zip(_RESIDUALS, (down, middle), strict=True))
        return self.denoiser(call.sample, timestep=call.timestep, **kwargs, return_dict=False)[0]

    @torch.no_grad()
    def __call__(self, job: Job, batch: Batch) -> Tensor:
        stop = batch.first_row + len(batch)
        slots = torch.arange(batch.first_row, stop, device=batch.samples.device) % job.step_rows
        kwargs = _select(job.conditioning["denoiser"], slots)
        if "control" in job.conditioning and (residuals := self._control(job, batch, slots)):
            kwargs |= dict(zip(_RESIDUALS, (residuals[:-1], residuals[-1]), strict=True))
        samples = batch.samples
        if (extra := job.conditioning.get("extra_channels")) is not None:
            samples = torch.cat([samples, extra[slots]], dim=1)
        return self.denoiser(samples, timestep=batch.timesteps, **kwargs, return_dict=False)[0]

    def _control(self, job: Job, batch: Batch, slots: Tensor) -> list[Tensor]:
        """The ControlNet's residuals, from one call for each scale that the batch holds."""
        assert self.controlnet is not None
        control_rows = job.conditioning["control_rows"]
        skipped = job.step_rows - control_rows  # Guess mode leaves out the unprompted half.
        rows = [r for r in range(len(batch)) if (batch.first_row + r) % job.step_rows >= skipped]
        scales = [batch.extras[row] for row in rows]
        residuals: list[Tensor] = []
        for scale in (scale for k, scale in enumerate(scales) if scale not in scales[:k]):
            if self._checked is job and not (any(scale) if isinstance(scale, list) else scale):
                continue
            self._checked = job  # At scale 0 it adds nothing, but may refuse its arguments.
            down, middle = self.controlnet(
                batch.samples[rows],
                batch.timesteps[rows],
                conditioning_scale=scale,
                return_dict=False,
                **_select(job.conditioning["control"], slots[rows] - skipped),
            )
            parts = [*down, middle]
            residuals = residuals or [p.new_zeros(len(batch), *p.shape[1:]) for p in parts]
            chosen = [k for k, other in enumerate(scales) if other == scale]
            for residual, part in zip(residuals, parts, strict=True):
                residual[[rows[k] for k in chosen]] = part[chosen]
        return residuals


def _tensors(value: Any, name: str = "") -> Iterator[tuple[str, Tensor]]:
    """The tensors that the steps do not share, each with the name that says what it is."""
    if name in _SHARED:
        return
    if isinstance(value, Tensor):
        yield name, value
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _tensors(item, name if name in _PER_ROW else key)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors(item, name)


def _select(arguments: dict[str, Any], slots: Tensor) -> dict[str, Any]:
    """The arguments of one step, with a row for each slot."""

    def pick(tensor: Tensor) -> Tensor:
        return tensor.index_select(0, slots.to(tensor.device))

    return {
        name: value
        if name in _SHARED
        else _select(value, slots)
        if isinstance(value, dict)
        else map_tensors(pick, value)
        for name, value in arguments.items()
    }
