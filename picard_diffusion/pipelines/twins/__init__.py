"""Replay for a pipeline: a twin that runs its `__call__` again, with none of the costly parts."""
