"""The `picard-diffusion` command: its flags, and what it prints and writes.

Read `commands.py` first. Torch is imported only once the arguments have passed. The command's own
process is always the main rank: `loading/launch.py` starts the workers for `--devices`.
"""

from .commands import main
from .serve import serve

main.add_command(serve)

__all__ = ["main"]
