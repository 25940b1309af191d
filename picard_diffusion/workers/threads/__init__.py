"""Several devices in one process, each with a thread and a copy of the networks."""
