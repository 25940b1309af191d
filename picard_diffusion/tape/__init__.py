"""Which calls come next: the tensor operations of the last real step, replayed on guesses.

The user's code runs once. `recorder.py` notes what it does with tensors, `program.py` turns the
last step into one that can repeat, and `replay.py` runs that. `turns.py`, `courses.py` and
`numbers.py` work out what the step's inputs become. A forecast need not be right, since the real
loop checks every call.
"""
