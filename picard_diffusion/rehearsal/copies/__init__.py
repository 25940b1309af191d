"""The private copies on which a rehearsal runs, so that it writes only to what is its own.

Read `objects.py` first. It copies data, in the way that `kinds.py` chooses for each class, and
`code.py` copies functions, classes and Python's modules, and `torch_modules.py` the networks.
`vocabulary.py` decides which attributes are worth copying, and `tensors.py` shares tensors until
they are written to. `inert.py` and `seeding.py` hold what a rehearsal gets in place of a lock, a
progress bar or a global random stream.
"""

from .objects import Copies

__all__ = ["Copies"]
