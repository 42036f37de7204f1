"""The garbage collector of the processes that are our own: the command and its helpers."""

import atexit
import gc

_ALLOCATIONS_BETWEEN_COLLECTIONS = 100_000


def collect_garbage_seldom() -> None:
    """Loading and compiling make millions of objects that last.

    By default Python searches them for garbage again and again, and once more as it exits.
    A short run would spend a noticeable part of its time on that.
    """
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
