"""The panel's `flow` model, lifted to latents of any size.

Averaging k * k latents divides their noise by k. So the small model, asked at that lower noise
level, is the exact denoiser of those averages, and the rest is taken to be Gaussian detail. As in
a large trained model, the first few steps then decide the picture.
"""

import math

import torch

from .panel import PANEL

DETAIL = 0.3  # The standard deviation of the clean latents around their averages.
SMALL = (4, 8, 8)  # The latents of `flow`.
_GRAPH_ROWS = 64


class Canvas:
    """Denoises latents that hold `pictures` small pictures in each row.

    Prompts are given by number, and 0 is the empty one.
    """

    def __init__(self, pictures: int) -> None:
        member = PANEL["flow"]
        self._pictures, self._pipe = pictures, member.load()
        prompts = ["", *member.prompts]
        with torch.no_grad():
            self._texts, _, self._pooled, _ = self._pipe.encode_prompt(
                prompts, None, None, do_classifier_free_guidance=False, **member.extra
            )
        self._velocity = self._graphed() if self._texts.is_cuda else self._small_model

    def clean(self, x, signal, noise, prompts):
        """The expected clean latents, where each row of `x` is `signal` * clean + `noise` * N."""
        groups = x.float().reshape(len(x), self._pictures, math.prod(SMALL), -1)
        signal, noise = signal.view(-1, 1, 1, 1), noise.view(-1, 1, 1, 1)
        coarse, lower = groups.mean(-1, keepdim=True), noise / math.sqrt(groups.shape[-1])
        small, time = coarse / (signal + lower), lower / (signal + lower)
        for_each = (y.flatten().repeat_interleave(self._pictures) for y in (time, prompts))
        velocity = self._velocity(small.view(-1, *SMALL), *for_each).view_as(small)
        kept = signal * DETAIL**2 / ((signal * DETAIL) ** 2 + noise**2)
        return (small - time * velocity + kept * (groups - coarse)).view(x.shape)

    @torch.no_grad()
    def decode(self, x):
        """The small pictures in these latents, side by side, with values from 0 to 1."""
        vae = self._pipe.vae
        small = x.float().reshape(-1, *SMALL, x[0].numel() // self._pictures // math.prod(SMALL))
        latents = small.mean(-1) / vae.config.scaling_factor + (vae.config.shift_factor or 0)
        return (vae.decode(latents).sample / 2 + 0.5).clamp(0, 1).view(len(x), -1)

    def _small_model(self, x, time, prompts):
        texts, pooled = self._texts[prompts], self._pooled[prompts]
        return self._pipe.transformer(x, texts, pooled, 1000 * time, return_dict=False)[0]

    @torch.no_grad()
    def _graphed(self):
        """The small model as one CUDA graph, so that it adds next to nothing to the host's work."""
        rows = torch.zeros(_GRAPH_ROWS, device="cuda")
        inputs = rows.new_zeros(_GRAPH_ROWS, *SMALL), rows, rows.long()
        self._small_model(*inputs)
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            output = self._small_model(*inputs)

        def replay(*parts):
            for given, part in zip(inputs, parts, strict=True):
                given[: len(part)] = part
            graph.replay()
            return output[: len(parts[0])].clone()

        return lambda *given: torch.cat([*map(replay, *(x.split(_GRAPH_ROWS) for x in given))])
