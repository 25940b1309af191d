"""What we know of a network: what is refused, what is tested, and whether it has changed.

Read `guards.py` first, which names the features that cannot run out of turn. `parts.py` lists a
network's layers and its unknown code. `watch.py` is the one place that notices a change, in the
network or in what that code reads, and `probe.py` uses it to test such code for state.
"""
