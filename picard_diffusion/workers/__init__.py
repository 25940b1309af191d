"""Who evaluates a round's batches: this device, a thread for each device, or other ranks.

Read `runner.py` first, which is the interface that all three share. `dispatch.py` picks one of
them for a request, and `evaluation.py` is what each worker does with its share.
"""
