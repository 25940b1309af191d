"""The denoiser, with its ControlNet, as one function of a batch of rows from many steps."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ...execution.batch import Batch, Job, autocast_to
from ...execution.trees import map_tensors
from .call import Call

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


class Network:
    """The real modules of a pipeline."""

    def __init__(self, denoiser: nn.Module, controlnet: nn.Module | None) -> None:
        self.denoiser = denoiser
        self.controlnet = controlnet
        self._checked: Job | None = None

    @property
    def models(self) -> list[Any]:
        return [model for model in (self.denoiser, self.controlnet) if model is not None]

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
        """Row r of the round takes row `r % step_rows` of the job's conditioning."""
        samples, timesteps, _ = batch.columns
        slots = [(batch.first_row + row) % job.step_rows for row in range(len(batch))]
        kwargs = _select(job.conditioning["denoiser"], slots)
        with autocast_to(job.autocast, samples.device):
            if "control" in job.conditioning and (residuals := self._control(job, batch, slots)):
                kwargs |= dict(zip(_RESIDUALS, (residuals[:-1], residuals[-1]), strict=True))
            if (extra := job.conditioning.get("extra_channels")) is not None:
                samples = torch.cat([samples, _pick(extra, slots)], dim=1)
            return self.denoiser(samples, timestep=timesteps, **kwargs, return_dict=False)[0]

    def _control(self, job: Job, batch: Batch, slots: list[int]) -> list[Tensor]:
        """The ControlNet's residuals, from one call for each scale that the batch holds."""
        assert self.controlnet is not None
        samples, timesteps, all_scales = batch.columns
        skipped = job.step_rows - job.conditioning["control_rows"]  # Guess mode's unprompted half.
        rows = [row for row, slot in enumerate(slots) if slot >= skipped]
        scales = [all_scales[row] for row in rows]
        residuals: list[Tensor] = []
        for scale in (scale for k, scale in enumerate(scales) if scale not in scales[:k]):
            if self._checked is job and not (any(scale) if isinstance(scale, list) else scale):
                continue
            self._checked = job  # At scale 0 it adds nothing, but may refuse its arguments.
            down, middle = self.controlnet(
                _pick(samples, rows),
                _pick(timesteps, rows),
                conditioning_scale=scale,
                return_dict=False,
                **_select(job.conditioning["control"], [slots[row] - skipped for row in rows]),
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


def _select(arguments: dict[str, Any], slots: list[int]) -> dict[str, Any]:
    """The arguments of one step, with a row for each slot."""
    return {
        name: value
        if name in _SHARED
        else _select(value, slots)
        if isinstance(value, dict)
        else map_tensors(lambda tensor: _pick(tensor, slots), value)
        for name, value in arguments.items()
    }


def _pick(tensor: Tensor, rows: list[int]) -> Tensor:
    """Without an index tensor, whose upload would wait for the device."""
    each = tensor.unbind()
    return torch.stack([each[row] for row in rows])
