"""A second model, unlike the bundled one: a Gaussian mixture with exact noise prediction."""

import torch
from diffusers import ConfigMixin, ModelMixin
from diffusers.configuration_utils import register_to_config

COMPONENTS, CLASSES = 20, 5


class Mixture(ModelMixin, ConfigMixin):
    """Takes a UNet's place. Variances fall as a power law, as those of images do.

    The first number of an embedding picks a class of components; a negative one allows them all.
    """

    ignore_for_config = ("alphas_cumprod",)

    @register_to_config
    def __init__(
        self, alphas_cumprod, sample_size=8, in_channels=4, out_channels=4, time_cond_proj_dim=None
    ):
        super().__init__()
        size = in_channels * sample_size**2
        variances = torch.arange(1.0, size + 1) ** -1.2
        variances *= 0.5 / variances.mean()
        means = torch.randn(COMPONENTS, size, generator=torch.Generator().manual_seed(0))
        self.means = torch.nn.Parameter(means * variances.sqrt(), requires_grad=False)
        self.register_buffer("variances", variances)
        self.register_buffer("powers", alphas_cumprod.clone())

    def forward(self, sample, timestep, encoder_hidden_states, **_):
        x, timestep = sample.flatten(1), timestep.expand(len(sample)).float()
        below = timestep.long().clamp(max=len(self.powers) - 2)
        power = self.powers[below].lerp(self.powers[below + 1], timestep - below)[:, None]
        precision = 1 / (power * self.variances + 1 - power)
        logits = power.sqrt() * (x * precision) @ self.means.T
        logits -= power / 2 * precision @ self.means.square().T
        wanted = encoder_hidden_states[:, 0, :1]
        other = torch.arange(COMPONENTS, device=x.device) % CLASSES != wanted
        weights = logits.masked_fill(other & (wanted >= 0), -torch.inf).softmax(1)
        noise = (1 - power).sqrt() * precision * (x - power.sqrt() * weights @ self.means)
        return (noise.view_as(sample),)
