"""The mathematics of parallel sampling. Private, and free of diffusers."""
