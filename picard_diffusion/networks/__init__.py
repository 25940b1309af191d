"""What we know of a network: what is refused, what is tested, and whether it has changed.

Read `guards.py` first, which names the features that cannot run out of turn. `probe.py` tests
unknown code for state, and `watch.py` notices edits such as a new LoRA.
"""
