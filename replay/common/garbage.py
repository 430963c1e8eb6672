"""Python's collector of cycles, for the processes that are ours alone."""

import atexit
import gc


def collect_less_often() -> None:
    """Imports and figures make many objects that stay. By default, looking through them again and
    again takes a fifth of a small sweep, and a second more when the process ends.
    """
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
