"""A second process that draws the figures, since two threads cannot run matplotlib at once.

The command starts it before its own imports, so that its imports take an idle core. Without it,
or if it fails, the same functions run in this process.
"""

import os
import pickle
import signal
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from typing import Any, TypeVar

Value = TypeVar("Value")

_LIBRARIES = ("pofd_jax.report.fit_sections", "matplotlib.backends.backend_pdf")
_running: list[tuple["subprocess.Popen[bytes]", ThreadPoolExecutor]] = []


@contextmanager
def painter() -> Iterator[None]:
    """Keep the process for as long as this lasts, where there is a core for it."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    same_code = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    process = None
    if (cores or 1) > 1:
        with suppress(OSError):
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | same_code | {"JAX_PLATFORMS": "cpu"},
            )
    if process is None:
        yield
        return
    _running.append((process, ThreadPoolExecutor(1)))
    try:
        yield
    finally:
        process.kill()
        _running.pop()[1].shutdown(cancel_futures=True)
        with suppress(OSError), process:  # which closes its pipes
            pass


def has_painter() -> bool:
    return bool(_running)


def painted(function: Callable[..., Value], *arguments: Any) -> Callable[[], Value]:
    """Begin `function(*arguments)` in the other process. What is returned waits for its value."""
    if not _running:
        return partial(function, *arguments)
    process, thread = _running[-1]
    reply = thread.submit(_ask, process, function, arguments)

    def value() -> Value:
        try:
            found, said = reply.result()
        except Exception:  # done again here, a fault has its traceback
            return function(*arguments)
        for message, category in said:
            warnings.warn(message, category, stacklevel=2)
        return found

    return value


def import_figure_libraries() -> None:
    """Those that saving a fit needs, for a caller with time to spare beforehand."""
    for name in _LIBRARIES:
        import_module(name)


def _ask(process: Any, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    process.stdin.write(pickle.dumps((function, arguments)))
    process.stdin.flush()
    return pickle.load(process.stdout)


def _serve() -> None:
    """Until the pipe closes or a function fails."""
    import gc

    gc.set_threshold(1_000_000)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a fit is still saved after Ctrl-C in a check
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    import_figure_libraries()
    for name in ("pofd_jax.report.page", "pofd_jax.storage.results", "xarray"):
        import_module(name)
    while True:
        function, arguments = pickle.load(sys.stdin.buffer)
        with warnings.catch_warnings(record=True) as said:
            value = function(*arguments)
        replies.write(pickle.dumps((value, [(str(each.message), each.category) for each in said])))
        replies.flush()


if __name__ == "__main__":
    _serve()
