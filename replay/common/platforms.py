"""The systems that a sweep runs on."""

import sys

from policies.helpers.errors import InputError


def refuse_windows() -> None:
    if sys.platform.startswith("win"):
        raise InputError(
            "spucb-replay needs Linux or macOS. On Windows, install WSL with `wsl --install`, and "
            "install and run it there."
        )
