"""ParaSolver and ParaTAA, rewritten from descriptions of their methods: not their authors' code.

ParaSolver: Lu et al. 2025. ParaTAA: Tang et al. 2024. Both accept a point as ParaDiGMS does.
"""

import torch
from diffusers import DDPMScheduler
from diffusers.utils.torch_utils import randn_tensor

CARRY = 20  # ParaTAA's k.


class Problem:
    """One image's DDIM or DDPM steps with their noise fixed. Points are flat rows."""

    def __init__(self, pipe, arguments):
        self.unet, self.guidance = pipe.unet, arguments["guidance_scale"]
        self.embeddings = torch.cat(
            [arguments["negative_prompt_embeds"], arguments["prompt_embeds"]]
        )
        scheduler, self.steps = pipe.scheduler, arguments["num_inference_steps"]
        scheduler.set_timesteps(self.steps)
        device, self.dtype = pipe.device, pipe.unet.dtype  # Slow properties: read them once.
        self.timesteps = scheduler.timesteps.to(device)
        self.predicts_v = scheduler.config.prediction_type == "v_prediction"
        scale, config = pipe.vae_scale_factor, pipe.unet.config
        sides = (arguments.get(side, scale * config.sample_size) for side in ("height", "width"))
        self.shape = (1, config.in_channels, *(side // scale for side in sides))

        def draw():
            return randn_tensor(self.shape, arguments["generator"], device, self.dtype).flatten()

        power = scheduler.alphas_cumprod[scheduler.timesteps].double()[:, None]
        next_power = torch.cat([power[1:], torch.ones(1, 1)])
        variance = (1 - next_power) / (1 - power) * (1 - power / next_power)
        added = variance * isinstance(scheduler, DDPMScheduler)
        of_x = ((1 - next_power - added).clamp(min=0) / (1 - power)).sqrt()
        of_clean = next_power.sqrt() - of_x * power.sqrt()
        tables = (power.sqrt(), (1 - power).sqrt(), of_x, of_clean, variance, added)
        self.signal, self.spread, self.of_x, self.of_clean, self.variance, added = (
            table.float().to(device) for table in tables
        )
        self.start = draw().float()
        self.noise = added.sqrt()
        if isinstance(scheduler, DDPMScheduler):
            self.noise = self.noise * torch.stack([draw() for _ in range(self.steps)])

    def clean(self, steps: slice, x):
        """One round."""
        samples = x.view(-1, *self.shape[1:]).to(self.dtype).repeat(2, 1, 1, 1)
        embeddings = self.embeddings.repeat_interleave(len(x), 0)
        output = self.unet(samples, self.timesteps[steps].repeat(2), embeddings, return_dict=False)
        plain, prompted = output[0].flatten(1).float().chunk(2)
        guided = plain + self.guidance * (prompted - plain)
        if self.predicts_v:
            return self.signal[steps] * x - self.spread[steps] * guided
        return (x - self.spread[steps] * guided) / self.signal[steps]

    def step(self, steps: slice | int, x, clean):
        return self.of_x[steps] * x + self.of_clean[steps] * clean + self.noise[steps]

    def stride(self, steps: slice, changes, tolerance: float) -> int:
        """Up to the first point whose mean squared change is above tolerance^2 * variance."""
        limits = tolerance**2 * self.variance[steps.start + 1 : steps.stop, 0]
        return [*(changes[:-1].square().mean(1) <= limits).tolist(), False].index(False) + 1


@torch.no_grad()
def parasolver(problem: Problem, window: int, tolerance: float):
    """Cumulative Picard sweeps after one sequential step; new points hold the newest x0."""
    x, begin = problem.start.repeat(problem.steps + 1, 1), 0
    end = 1
    while begin < problem.steps:
        steps = slice(begin, end)
        clean = problem.clean(steps, x[steps])
        swept = x[begin] + (problem.step(steps, x[steps], clean) - x[steps]).cumsum(0)
        stride = problem.stride(steps, swept - x[begin + 1 : end + 1], tolerance)
        x[begin + 1 : end + 1] = swept
        begin += stride
        for step in range(end, end := min(begin + window, problem.steps)):
            x[step + 1] = problem.step(step, x[step], clean[-1])
    return x[-1].view(problem.shape)


@torch.no_grad()
def parataa(problem: Problem, window: int, tolerance: float):
    """Sweeps at a fixed noise prediction, with triangular Anderson acceleration."""
    x, begin, end = problem.start.repeat(problem.steps + 1, 1), 0, min(window, problem.steps)
    old_x, old_carried, seen = torch.zeros_like(x), torch.zeros_like(x), 0
    growth = (problem.of_x + problem.of_clean / problem.signal).cumprod(0)
    while begin < problem.steps:
        steps, points = slice(begin, end), slice(begin + 1, end + 1)
        residual = problem.step(steps, x[steps], problem.clean(steps, x[steps])) - x[points]
        carried = (growth[steps] / growth[steps].T).tril().triu(1 - CARRY) @ residual
        stride = problem.stride(steps, residual, tolerance)

        position = torch.arange(begin + 1, end + 1, device=x.device)[:, None]
        mixed = (position > begin + stride) & (position <= seen)
        d_x, d_r = (x[points] - old_x[points]) * mixed, (carried - old_carried[points]) * mixed
        gain = (d_r * carried).sum(1).cumsum(0) / (d_r.square().sum(1).cumsum(0) + 0.001)
        old_x[points], old_carried[points], seen = x[points], carried, end
        x[points] += carried - gain[:, None] * (d_x + d_r)

        begin += stride
        end = min(begin + window, problem.steps)
        x[seen + 1 : end + 1] = x[seen]
    return x[-1].view(problem.shape)
