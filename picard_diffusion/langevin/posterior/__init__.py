"""`posterior`: modes, warm-up, sampling and diagnostics around the parallel chain."""
