# SDXL with each round split over several GPUs, each of which holds the whole model:
#   accelerate launch --multi_gpu --num_processes 8 -m picard_diffusion generate \
#       "a lighthouse at dusk" --config sdxl-multi-gpu
version: 2
model: stabilityai/stable-diffusion-xl-base-1.0
scheduler: euler
steps: 50
guidance: 5
size: 1024x1024
dtype: float16
window: auto       # a step is two rows with guidance, so eight GPUs fill at a window of 4
max_batch_size: 4  # rows in one call on one GPU: a cap on its memory
