"""The HTTP service behind `picard-diffusion serve`. It needs the `serve` extra."""
