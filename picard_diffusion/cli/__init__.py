"""The `picard-diffusion` command. Torch is imported only once the arguments have passed."""

from .commands import main
from .serve import serve

main.add_command(serve)

__all__ = ["main"]
