# Stable Diffusion 1.5:
#   picard-diffusion generate "a lighthouse at dusk" --config sd15
# Run `picard-diffusion tune --config sd15` first: one GPU may have no room to gain.
version: 2
model: stable-diffusion-v1-5/stable-diffusion-v1-5
scheduler: ddim
steps: 50
guidance: 7.5
size: 512x512
window: auto      # sequential wherever batching does not pay
tolerance: auto   # `tune --psnr 40` finds a looser, faster number for your prompts
