"""The private copies on which a rehearsal runs, so that it writes only to what is its own.

Read `objects.py` first. It copies data, in the way that `kinds.py` chooses for each class, and
leaves code to `code.py` and `user_classes.py`, and networks to `torch_modules.py`. `vocabulary.py`
decides which attributes are worth copying, and `tensors.py` shares tensors until they are written
to. Three files hold what a rehearsal gets in place of things that have no copy: `inert.py` for a
lock or a progress bar, `effects.py` for writing a file, and `seeding.py` for a global stream.
"""

from .objects import Copies

__all__ = ["Copies"]
