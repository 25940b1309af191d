"""From settings to a loaded pipeline and its calls, for the two front ends. Private.

Read `models.py` first, which loads a pipeline, and then `calls.py`, which turns settings into the
arguments of a call. The other files each serve those two with one kind of thing, such as single
files, LoRAs, schedulers, sizes or input images.
"""
