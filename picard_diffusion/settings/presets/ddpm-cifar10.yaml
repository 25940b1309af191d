# A released model that is small enough for a CPU. It takes no prompt, and draws 32x32 pixels:
#   picard-diffusion generate --config ddpm-cifar10 --window 4 --compare
version: 2
model: google/ddpm-cifar10-32
scheduler: ddim  # its own, DDPM, is meant for 1,000 steps
steps: 25
