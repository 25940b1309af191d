"""`picard-diffusion generate` as a script."""

from picard_diffusion.cli import main

if __name__ == "__main__":
    main.commands["generate"]()
