"""Tells the user why nothing seems to happen."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Iterator

PATIENCE = 5.0  # seconds
is_wanted = contextvars.ContextVar("is_wanted", default=False)  # by the present call: its `progress`


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Say so on standard error if it takes long, once in a call."""
    said = threading.Event()

    def say() -> None:
        said.set()
        print("gpusim is compiling the model. A large one takes a while, and is then cached.", file=sys.stderr)

    timer = threading.Timer(PATIENCE, say)
    timer.daemon = True
    if is_wanted.get():
        with contextlib.suppress(RuntimeError):  # the system has no more threads to give
            timer.start()
    try:
        yield
    finally:
        timer.cancel()
        if said.is_set():
            is_wanted.set(False)
