"""Python's collector of cycles, for the processes that are ours alone."""

import atexit
import gc


def collect_less_often() -> None:
    """Imports and figures make many long-lived objects. With the default threshold, scanning them
    takes a fifth of a small sweep, and a second more at exit.
    """
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
