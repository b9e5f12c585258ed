"""Numba's decorator, with this package's settings. Import this module lazily."""

import gc
import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from ..._utils.log import is_enabled, logger


@contextmanager
def _ctrl_c_deferred() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or handler is None:
        yield  # only the main thread gets signals, and a foreign handler cannot be put back
        return
    received = []
    signal.signal(signal.SIGINT, lambda *_: received.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            signal.raise_signal(signal.SIGINT)


# Interrupted while it loads or compiles, Numba stays broken until Python is restarted.
with _ctrl_c_deferred():
    import numba
    from numba.core import caching, event
    from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Enough to vectorise sums, while infinities keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}
_OPTIONS["no_cfunc_wrapper"] = True  # which nothing here needs, and is slow to compile


@_ctrl_c_deferred()
def compiled(function: F, **options: bool) -> F:
    """Compile on first use, and keep the result on disk where that is possible."""
    kernel = numba.njit(**_OPTIONS, **options)(function)
    if kernel is not function:  # as it is under NUMBA_DISABLE_JIT
        with suppress(RuntimeError, OSError):  # no folder is writable
            kernel._cache = _OptionalCache(function)  # what cache=True would set
        kernel.compile = _ctrl_c_deferred()(kernel.compile)
        _watcher.kernels.add(kernel)
    return kernel


def compiled_in_place(function: F) -> F:
    """Compile a function that makes no arrays. It counts no references, so is quicker."""
    return compiled(function, _nrt=False)


def compiled_helper(function: F) -> F:
    """Compile only as a part of compiled callers, which is quicker."""
    return register_jitable(**_OPTIONS)(function)


class _OptionalCache(caching.FunctionCache):
    """Numba's cache, which treats a damaged file or a full disk as a reason to compile."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file fails in many ways
            self._clear()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:  # a full disk, or a damaged index
            # The index is written first, and could now name an outdated file.
            self._clear()

    def _clear(self) -> None:
        with suppress(OSError):
            self.flush()


class _Watcher(event.Listener):
    """Says once for each solver that Numba is compiling it, and has found no cache."""

    def __init__(self) -> None:
        self.kernels: set[Any] = set()
        self.announced: set[str] = set()
        self.was_collecting: list[bool] = []

    def on_start(self, started: Any) -> None:
        if (kernel := started.data["dispatcher"]) not in self.kernels:
            return
        solver = kernel.py_func.__module__.rpartition(".")[0]
        if solver not in self.announced and is_enabled(logging.INFO):
            self.announced.add(solver)
            logger.info("Compiling the solver on first use, which takes a few seconds")
        # Numba makes so many objects that collecting them takes an eighth of its time.
        self.was_collecting.append(gc.isenabled())
        gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] in self.kernels and self.was_collecting.pop():
            gc.enable()


_watcher = _Watcher()
event.register("numba:compile", _watcher)
