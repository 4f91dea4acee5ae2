"""Notice a scheduler's signals, so that a run can save its state between steps."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def noting_signals() -> Iterator[set[int]]:
    """Collect SIGTERM and SIGUSR1 in the yielded set while the block runs.

    A signal still in the set at the end goes on to its previous handler, so none is lost.
    """
    received: set[int] = set()
    if threading.current_thread() is not threading.main_thread():
        yield received
        return
    previous = {
        number: signal.signal(number, lambda number, _: received.add(number))
        for number in (signal.SIGTERM, signal.SIGUSR1)
    }
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if signal.SIGTERM in received:
        signal.raise_signal(signal.SIGTERM)
