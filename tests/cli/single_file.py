"""Writing a small Stable Diffusion pipeline under the key names of an original checkpoint."""

import re

from safetensors.torch import save_file

RESNET = {
    "norm1": "in_layers.0",
    "conv1": "in_layers.2",
    "time_emb_proj": "emb_layers.1",
    "norm2": "out_layers.0",
    "conv2": "out_layers.3",
    "conv_shortcut": "skip_connection",
}
# For two levels of one layer each.
UNET = [
    (r"(resnets\.\d\.)(\w+)", lambda m: m[1] + RESNET[m[2]]),
    (r"^time_embedding.linear_(\d)", lambda m: f"time_embed.{2 * int(m[1]) - 2}"),
    (r"^conv_in", "input_blocks.0.0"),
    (r"^conv_norm_out", "out.0"),
    (r"^conv_out", "out.2"),
    (r"^down_blocks.0.downsamplers.0.conv", "input_blocks.2.0.op"),
    (
        r"^down_blocks.(\d).(\w+).0",
        lambda m: f"input_blocks.{2 * int(m[1]) + 1}.{m[2] != 'resnets':d}",
    ),
    (r"^mid_block.resnets.(\d)", lambda m: f"middle_block.{2 * int(m[1])}"),
    (r"^mid_block.attentions.0", "middle_block.1"),
    (r"^up_blocks.0.upsamplers.0", "output_blocks.1.2"),
    (
        r"^up_blocks.(\d).(\w+).(\d)",
        lambda m: f"output_blocks.{2 * int(m[1]) + int(m[3])}.{m[2] != 'resnets':d}",
    ),
]
VAE = [
    (r"conv_norm_out", "norm_out"),
    (r"conv_shortcut", "nin_shortcut"),
    (r"down_blocks", "down"),
    (r"up_blocks.(\d)", lambda m: f"up.{2 - int(m[1])}"),
    (r"(down|up)samplers.0", r"\1sample"),
    (r"mid_block.resnets.(\d)", lambda m: f"mid.block_{int(m[1]) + 1}"),
    (r"resnets", "block"),
]


def save_single_file(pipe, path):
    weights = {}
    for model, prefix, rules in [
        (pipe.unet, "model.diffusion_model.", UNET),
        (pipe.vae, "first_stage_model.", VAE),
        (pipe.text_encoder, "cond_stage_model.transformer.text_model.", [(r"^text_model\.", "")]),
    ]:
        for key, weight in model.state_dict().items():
            for pattern, replacement in rules:
                key = re.sub(pattern, replacement, key)
            weights[prefix + key] = weight.contiguous()
    save_file(weights, path)
