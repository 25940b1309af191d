"""`posterior`, which tunes the parallel chain by itself and checks its draws.

Read `fitting.py` first. It wraps the user's function (`density.py`, `forms.py`), finds a start
(`mode_search.py`), tunes the chain (`warmup.py`, `geometry.py`), runs it (`runs.py`), and warns of
draws that should not be trusted (`diagnostics.py`, `doubts.py`).
"""
