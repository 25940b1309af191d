"""One request: each call of the network is accepted, interpolated or evaluated in a round.

Read `wavefront.py` first, which answers one call. `request.py` sets a request up and falls back to
plain sampling, `window/` chooses how many steps a round holds, and `speculation.py` is `speculate`.
"""
