"""The paper's discretisation as a diffusers scheduler."""

from typing import Any

import numpy as np
import torch
from diffusers import ConfigMixin, DDPMScheduler, SchedulerMixin
from diffusers.configuration_utils import register_to_config
from diffusers.schedulers.scheduling_utils import KarrasDiffusionSchedulers, SchedulerOutput
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from .checks import require_count, require_number
from .internals import DEFAULTED_KEYS, init_keys_of
from .solver.grid import exponential_step, paper_grid
from .solver.levels import Level, widen

_LEAST_SIGNAL_POWER = 2**-24  # Keeps the horizon finite at zero terminal SNR.


class PicardScheduler(SchedulerMixin, ConfigMixin):
    """A scheduler with the paper's time grid and its exponential integrator.

    It works in any stock pipeline, and is the scheduler that `depth` needs. The arguments up to
    `rescale_betas_zero_snr` describe the model's training, as in `DDPMScheduler`.

    Args:
        num_slices: The paper's N. A step count too small for it gets fewer.
        early_stop: The time `-log(alphas_cumprod)` at which to stop; by default that of timestep 0.
        denoise_final: Spend the last step on the clean-sample estimate at the early stop.
        probability_flow: Follow the probability-flow ODE in place of the reverse SDE.
    """

    # Saved pipelines record this path, and load once `import picard_diffusion` has run.
    __module__ = "picard_diffusion"
    _compatibles = [scheduler.name for scheduler in KarrasDiffusionSchedulers]  # noqa: RUF012
    order = 1
    init_noise_sigma = 1.0

    @register_to_config
    def __init__(
        self,
        num_train_timesteps: int = 1000,
        beta_start: float = 0.0001,
        beta_end: float = 0.02,
        beta_schedule: str = "linear",
        trained_betas: list[float] | None = None,
        prediction_type: str = "epsilon",
        rescale_betas_zero_snr: bool = False,
        num_slices: int = 5,
        early_stop: float | None = None,
        denoise_final: bool = True,
        probability_flow: bool = False,
    ) -> None:
        require_count("num_slices", num_slices)
        if prediction_type not in ("epsilon", "v_prediction", "sample"):
            raise ValueError(
                f"prediction_type must be epsilon, v_prediction or sample, not {prediction_type!r}."
            )
        self.alphas_cumprod = DDPMScheduler(
            num_train_timesteps=num_train_timesteps,
            beta_start=beta_start,
            beta_end=beta_end,
            beta_schedule=beta_schedule,
            trained_betas=trained_betas,
            rescale_betas_zero_snr=rescale_betas_zero_snr,
        ).alphas_cumprod
        powers = self.alphas_cumprod.double().numpy()
        powers[-1] = powers[-1] or min(_LEAST_SIGNAL_POWER, powers[-2] / 2)
        self._train_times = -np.log(powers)
        earliest, horizon = self._train_times[0], self._train_times[-1]
        if early_stop is not None:
            require_number("early_stop", early_stop)
            if not 0.999 * earliest <= early_stop < horizon:
                raise ValueError(
                    f"early_stop must lie in the times that the model was trained on, from "
                    f"{earliest:.3g} to below {horizon:.3g}, not {early_stop}."
                )
        self._early_stop = max(early_stop or 0.0, float(earliest))
        self.num_inference_steps: int | None = None
        self.timesteps = torch.arange(num_train_timesteps - 1, -1, -1)
        self._step_of: dict[float, int] = {}

    @classmethod
    def extract_init_dict(cls, config_dict: dict[str, Any], **kwargs: Any) -> Any:
        """Keep the source scheduler's noise schedule, even where that was its default."""
        defaults = set(config_dict.get(DEFAULTED_KEYS, ())) - init_keys_of(cls)
        is_flow = "shift" in config_dict and "beta_end" not in config_dict
        if is_flow or config_dict.get("use_flow_sigmas"):
            raise ValueError(
                "PicardScheduler cannot drive a flow-matching model. Keep the model's own "
                "scheduler: parallelize() takes it as it is."
            )
        return super().extract_init_dict({**config_dict, DEFAULTED_KEYS: defaults}, **kwargs)

    def __len__(self) -> int:
        return self.config.num_train_timesteps

    def set_timesteps(
        self, num_inference_steps: int, device: str | torch.device | None = None
    ) -> None:
        """Lay out the grid for this many network calls. Timesteps are fractional."""
        require_count("num_inference_steps", num_inference_steps)
        grid = paper_grid(
            horizon=float(self._train_times[-1]),
            early_stop=self._early_stop,
            steps=num_inference_steps - self.config.denoise_final,
            slices=self.config.num_slices,
        )
        indices = np.arange(len(self._train_times))
        timesteps = np.interp(grid.times[:num_inference_steps], self._train_times, indices)
        rounded = torch.tensor(timesteps, dtype=torch.float32)
        step_of = {timestep: step for step, timestep in enumerate(rounded.tolist())}
        if len(step_of) < num_inference_steps:
            raise ValueError(f"{num_inference_steps} steps are finer than float32; use fewer.")
        self._grid, self._step_of = grid, step_of
        self.num_inference_steps = num_inference_steps
        self.timesteps = rounded.to(device)

    def scale_model_input(self, sample: Tensor, timestep: Tensor | float | None = None) -> Tensor:
        return sample

    def step(
        self,
        model_output: Tensor,
        timestep: Tensor | float,
        sample: Tensor,
        generator: torch.Generator | list[torch.Generator] | None = None,
        return_dict: bool = True,
    ) -> SchedulerOutput | tuple[Tensor]:
        """Advance the sample to the next point of the grid."""
        step = self._index(timestep)
        x = widen(sample)
        score = self._level(step).score(x, widen(model_output))
        x = self._advance(step, x, score, self._draw(step, sample, generator)).to(sample.dtype)
        return SchedulerOutput(prev_sample=x) if return_dict else (x,)

    def add_noise(self, original_samples: Tensor, noise: Tensor, timesteps: Tensor) -> Tensor:
        """Run the forward process to `timesteps`, which may be fractional."""
        indices = np.arange(len(self._train_times))
        times = torch.tensor(np.interp(timesteps.flatten().tolist(), indices, self._train_times))
        clean = widen(original_samples)
        times = times.view(-1, *[1] * (clean.ndim - 1))
        signal, spread = (-times / 2).exp().to(clean), (-(-times).expm1()).sqrt().to(clean)
        return (signal * clean + spread * noise).to(original_samples.dtype)

    def _index(self, timestep: Tensor | float) -> int:
        if (step := self._step_of.get(float(timestep))) is None:
            raise ValueError(
                f"Timestep {float(timestep)} is not on the grid. Call set_timesteps() and pass "
                "the values of scheduler.timesteps."
            )
        return step

    def _level(self, step: int) -> Level:
        return Level.at_time(self.config.prediction_type, self._grid.times[step])

    def _weights(self, step: int) -> tuple[float, float, float]:
        times = self._grid.times
        if step + 1 < len(times):
            return exponential_step(times[step] - times[step + 1], self.config.probability_flow)
        level = self._level(step)  # Tweedie's formula for the clean sample.
        return 1 / level.signal, level.noise**2 / level.signal, 0.0

    def _draw(self, step: int, like: Tensor, generator: Any) -> Tensor | None:
        if not self._weights(step)[2]:
            return None
        return randn_tensor(like.shape, generator=generator, device=like.device, dtype=like.dtype)

    def _advance(self, step: int, x: Tensor, score: Tensor, noise: Tensor | None) -> Tensor:
        of_x, of_score, of_noise = self._weights(step)
        x = (of_x * x).add_(score, alpha=of_score)
        return x if noise is None else x.add_(noise, alpha=of_noise)
