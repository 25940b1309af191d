# Qwen-Image, on four GPUs that each hold the whole model:
#   torchrun --nproc-per-node 4 -m picard_diffusion generate "a shop sign" --config qwen-image
version: 2
model: Qwen/Qwen-Image
steps: 50
guidance: 4  # diffusers' true_cfg_scale
size: 1328x1328
