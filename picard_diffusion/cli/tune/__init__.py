"""`picard-diffusion tune`, which answers three questions by running the user's own prompts.

Read `command.py` first. It checks the flags and picks one of `windows.py` (what is quickest on
this hardware), `forecast.py` (what other GPUs would give) and `tolerance.py` (how loose may the
tolerance be). `measuring.py` holds what they share. Only `command.py` is free of torch.
"""
