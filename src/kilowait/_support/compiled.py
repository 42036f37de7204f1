"""The one way in which loops are compiled.

Users wait for the compiler on their first run. Plain loops over numbers compile several times
faster than array expressions and assignments to slices, so kernels are written as loops.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and run without the interpreter lock."""
    return _compiled(function, cache=True, nogil=True)


def part_of_kernel(function: Function) -> Function:
    """Compile a function that only kernels call, and that makes no new arrays.

    It does not count references to the arrays that it gets, which would take longer than its work.
    """
    return _compiled(function, no_cpython_wrapper=True, _nrt=False, forceinline=True)


def _compiled(function: Function, **options: Any) -> Function:
    always: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**always, **options)(function))


class _FirstCompilation(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._announce: Callable[[], None] | None = announce

    def on_start(self, event: event.Event) -> None:
        if self._announce:
            self._announce()
            self._announce = None

    def on_end(self, event: event.Event) -> None:
        pass


@contextmanager
def on_first_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once, if a kernel is not on disk yet and has to be compiled."""
    with event.install_listener("numba:compile", _FirstCompilation(announce)):
        yield
