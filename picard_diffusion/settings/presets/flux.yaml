# FLUX.1 [dev]. It is gated: accept its licence on the hub, and run `hf auth login`.
#   picard-diffusion generate "a lighthouse at dusk" --config flux --devices all
version: 2
model: black-forest-labs/FLUX.1-dev
steps: 28
guidance: 3.5  # the network takes it as an input, so a step is one row
size: 1024x1024
