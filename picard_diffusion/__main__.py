"""`python -m picard_diffusion`, which is also how a launcher starts the command."""

from .cli import main

main(prog_name="picard-diffusion")
