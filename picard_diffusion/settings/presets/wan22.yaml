# Five seconds of 720p video from Wan 2.2's 5B model. Add --image to animate a picture:
#   picard-diffusion generate "a fox in the snow" --config wan22 --devices all
version: 2
model: Wan-AI/Wan2.2-TI2V-5B-Diffusers
steps: 50
guidance: 5
shift: 5
size: 1280x704
frames: 121
fps: 24
negative_prompt: >-  # Wan is meant to run with a list of the faults to avoid
  garish colours, blown-out highlights, washed-out grey, blur, compression blocks, poor quality,
  captions, a painting or drawing, a frozen frame, no motion, cluttered or crowded background,
  distorted face, malformed hands, merged or surplus fingers, surplus limbs, reversed movement
