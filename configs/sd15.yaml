# Stable Diffusion 1.5:
#   picard-diffusion generate "a lighthouse at dusk" --config configs/sd15.yaml
# Run `picard-diffusion tune --config configs/sd15.yaml` first: one GPU may have no room to gain.
version: 1
model: stable-diffusion-v1-5/stable-diffusion-v1-5
scheduler: ddim
steps: 50
guidance: 7.5
size: 512x512
window: auto      # sequential wherever batching does not pay
tolerance: auto   # `tune --psnr 40` finds a looser, faster number for your prompts
