"""Mathematics on tensors, free of diffusers, loops and devices.

Read `acceptance.py` first, which says when an evaluation may stand for a step. `predictor.py`
guesses outputs, and `strides.py` chooses the steps to skip and interpolates their outputs.
"""
