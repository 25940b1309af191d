"""The automatic window: what a round costs, and how many steps it should hold.

Read `tuning.py` first, which states the rules. `chooser.py` applies them to a request, `costs.py`
turns timings into a window, `timings.py` stores them, and `load.py` notices a busy machine.
"""
