"""Finding out which calls come next, by running the loop ahead on guessed answers.

Read `base.py` first. `resume.py` continues a pipeline from its present call, and `rerun.py` runs a
hand-written loop again from its start. Both run on the private copies of `copies/`, so a rehearsal
leaves nothing to repair, wherever it is stopped.
"""
