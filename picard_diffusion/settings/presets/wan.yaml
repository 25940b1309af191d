# Five seconds of 480p video from Wan 2.1, on four GPUs that each hold the whole model:
#   torchrun --nproc-per-node 4 -m picard_diffusion generate "a fox in the snow" --config wan
version: 2
model: Wan-AI/Wan2.1-T2V-1.3B-Diffusers
steps: 50
guidance: 5
size: 832x480
frames: 81
fps: 16
