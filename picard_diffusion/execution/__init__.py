"""How one round's batch runs: in chunks, over ranks, and at which window. Private."""
