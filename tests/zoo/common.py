"""The autoencoders and schedulers that several families share."""

from .encoders import T5, TOKENIZER
from .inputs import WIDTH
from .recipe import Part, recipe

BETAS = {"beta_start": 0.00085, "beta_end": 0.012, "beta_schedule": "scaled_linear"}
DDIM = Part("DDIMScheduler", **BETAS, clip_sample=False, steps_offset=1)
EULER = Part("EulerDiscreteScheduler", **BETAS, steps_offset=1)
DPM = Part("DPMSolverMultistepScheduler", **BETAS)
DDPM = Part("DDPMScheduler", **BETAS, clip_sample=False)
FLOW = Part("FlowMatchEulerDiscreteScheduler", shift=3.0)
DYNAMIC_FLOW = FLOW(use_dynamic_shifting=True)
FLOW_GRID = {"prediction_type": "flow_prediction", "use_flow_sigmas": True, "flow_shift": 3.0}
FLOW_DPM = Part("DPMSolverMultistepScheduler", **FLOW_GRID)
FLOW_UNIPC = Part("UniPCMultistepScheduler", **FLOW_GRID)


def levels(count):
    """The blocks of an autoencoder that halves the picture `count - 1` times."""
    return {
        "down_block_types": ("DownEncoderBlock2D",) * count,
        "up_block_types": ("UpDecoderBlock2D",) * count,
        "block_out_channels": (4,) * count,
    }


def statistics(channels):
    return {"latents_mean": [0.1] * channels, "latents_std": [1.5] * channels}


VAE = Part("AutoencoderKL", **levels(2), sample_size=16)
SHIFTED_VAE = VAE(shift_factor=0.1, scaling_factor=0.5)
DEEP_VAE = SHIFTED_VAE(**levels(4))  # For pipelines that take the factor of 8 for granted.
VQ_VAE = Part("VQModel", **levels(2), num_vq_embeddings=4)  # Close codes would flip on rounding.
FLUX2_VAE = Part("AutoencoderKLFlux2", **levels(2))
WAN_VAE = Part("AutoencoderKLWan", base_dim=4, z_dim=4, dim_mult=[1] * 4, **statistics(4))
HUNYUAN_VAE = Part("AutoencoderKLHunyuanVideo", block_out_channels=(4,) * 4)

PRIOR = Part("PriorTransformer", embedding_dim=WIDTH, num_embeddings=8, time_embed_dim=None)
GUIDER = Part("ClassifierFreeGuidance", guidance_scale=3.0)
T5_FLOW = recipe(tokenizer=TOKENIZER, text_encoder=T5, vae=SHIFTED_VAE, scheduler=FLOW)
