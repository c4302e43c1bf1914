"""Hold back Ctrl-C where it would do harm."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def deferred_interrupt() -> Iterator[list[BaseException]]:
    """Ctrl-C goes into the list, to which the caller may add; its first entry is raised on exit."""
    errors: list[BaseException] = []
    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, lambda *_: errors.append(KeyboardInterrupt()))
    try:
        yield errors
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    if errors:
        raise errors[0]
