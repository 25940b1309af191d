"""Loading models, schedulers, images, prompts and video for the two front ends. Private."""
