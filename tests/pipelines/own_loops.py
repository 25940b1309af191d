"""Pipelines as people write them, on the zoo's small Stable Diffusion."""

from collections import deque

import torch
import zoo
from diffusers import DiffusionPipeline, ImagePipelineOutput
from helpers import quiet


class Community(DiffusionPipeline):
    """Has no `encode_prompt`, reaches into its components, and calls the network twice a step."""

    def __init__(self, tokenizer, text_encoder, unet, vae, scheduler):
        super().__init__()
        self.register_modules(
            tokenizer=tokenizer, text_encoder=text_encoder, unet=unet, vae=vae, scheduler=scheduler
        )

    @torch.no_grad()
    def __call__(self, prompt, num_inference_steps, generator, on_step=None, scale=None, mix=None):
        tokens = self.tokenizer(["", prompt], padding="max_length", return_tensors="pt").input_ids
        inner = getattr(self.text_encoder, "text_model", self.text_encoder)  # Transformers 4.
        texts = inner.final_layer_norm(self.text_encoder(tokens)[0]).chunk(2)
        self.scheduler.set_timesteps(num_inference_steps)
        x = torch.randn(1, 4, 8, 8, generator=generator)
        for step, t in enumerate(self.progress_bar(self.scheduler.timesteps)):
            plain, prompted = self.predict(x, t, texts)
            push = (mix or self.mix)(prompted - plain)
            x = self.advance(plain + (scale(t) if scale else 3) * push, t, x)
            if on_step:
                on_step(step, x)
        return ImagePipelineOutput(self.vae.decoder(self.vae.post_quant_conv(x)))

    def predict(self, x, t, texts):
        return [self.unet(x, t, text).sample for text in texts]

    def mix(self, push):
        return push

    def advance(self, noise, t, x):
        return self.scheduler.step(noise, t, x).prev_sample


class Momentum:
    """The mean of the last pushes, which it keeps one level down."""

    def __init__(self):
        self.memory = {"pushes": deque(maxlen=3)}

    def __call__(self, push):
        self.memory["pushes"].append(push)
        return sum(self.memory["pushes"]) / len(self.memory["pushes"])


def build(kind=Community):
    pipe, _ = zoo.build("StableDiffusionPipeline")
    parts = (pipe.tokenizer, pipe.text_encoder, pipe.unet, pipe.vae, pipe.scheduler)
    return quiet(kind(*parts)), {"prompt": "a red sneaker"}
