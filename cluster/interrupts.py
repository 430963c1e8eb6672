"""Making Ctrl-C and SIGTERM end a sweep the same way, as a KeyboardInterrupt."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from replay.sweeps.batch import raise_if_interrupted


@contextmanager
def interruptible() -> Iterator[None]:
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            theirs = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, theirs or signal.SIG_DFL)
        try:
            yield
        except Exception as error:
            raise_if_interrupted(error)
            raise
