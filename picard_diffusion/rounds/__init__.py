"""A round as batches, and the worker that each batch goes to.

Read `rounds.py` first. `call.py` is one call of the loop, `placement.py` cuts and merges calls
into batches, and `trials.py` tests an unknown network beside a real round.
"""
