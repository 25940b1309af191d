# Five seconds of 480p video from Wan 2.1, on four GPUs that each hold the whole model:
#   torchrun --nproc-per-node 4 -m picard_diffusion generate "a fox in the snow" --config wan
# These are diffusers' values. Wan's own README suggests `--guidance 6 --shift 8` for this model.
version: 2
model: Wan-AI/Wan2.1-T2V-1.3B-Diffusers
steps: 50
guidance: 5
shift: 3  # for 480p; 720p wants 5
size: 832x480
frames: 81
fps: 16
negative_prompt: >-  # Wan is meant to run with a list of the faults to avoid
  garish colours, blown-out highlights, washed-out grey, blur, compression blocks, poor quality,
  captions, a painting or drawing, a frozen frame, no motion, cluttered or crowded background,
  distorted face, malformed hands, merged or surplus fingers, surplus limbs, reversed movement
