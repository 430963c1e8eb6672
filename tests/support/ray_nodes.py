"""Finding, among the processes that a test started, Ray's actors."""

from contextlib import suppress

import psutil


def actors(kind, ancestor=None):
    """Live actors of a class that descend from `ancestor`, by default this process."""
    found = []
    for process in psutil.Process(ancestor).children(recursive=True):
        with suppress(psutil.Error):
            if " ".join(process.cmdline()).startswith(f"ray::{kind}"):
                found.append(process)
    return found


def survivors(processes):
    alive = []
    for process in processes:
        with suppress(psutil.Error):
            alive += [process] if process.is_running() and process.status() != "zombie" else []
    return alive
