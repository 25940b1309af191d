"""All that knows a diffusers pipeline. It is private but for the names below.

Read `parallel.py` first, which makes a parallel pipeline. A call of one goes through
`invocation.py` to `stock_loop.py`, which runs the stock `__call__` with stand-ins for its networks.
"""

from .calibration import calibrate
from .parallel import PicardStableDiffusionPipeline, parallelize
from .ranks import serve

__all__ = ["PicardStableDiffusionPipeline", "calibrate", "parallelize", "serve"]
