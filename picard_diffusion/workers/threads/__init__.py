"""Several devices in one process, each with a thread and a copy of the networks.

Read `runner.py` first: it runs a round on the threads, which take turns as `turns.py` says.
`copies.py` keeps the copies from one request to the next. `blueprint.py` copies the networks'
objects and `weights.py` their tensors. `devices.py` checks the devices that the user has named.
"""
