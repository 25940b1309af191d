"""`python -m picard_diffusion`, which is also how `torchrun -m` starts the command."""

from .cli import main

main(prog_name="picard-diffusion")
