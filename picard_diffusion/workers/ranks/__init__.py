"""How a round runs on several processes, which are called ranks.

Read `runner.py` first: the main rank runs the loop, and sends each worker its share of a round.
`session.py` opens and ends a request, once it has checked that the ranks agree on it.
`world.py` asks accelerate for the ranks, and `group.py` links them with the links of `link.py`.
`wire.py` packs all that they send, `plain.py` says which types that may be, and `results.py` sends
the result without a copy.
`context.py` splits single calls as well.
"""
