"""The `picard-diffusion` command. Torch is imported only once the arguments have passed."""

from .commands import main

__all__ = ["main"]
