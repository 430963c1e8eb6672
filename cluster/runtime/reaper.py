"""Ends an embedded Ray when the driver is gone. Its arguments are DRIVER_PID PRIVATE_DIR.

Ray's own reaper leaves the node's agents running after a SIGKILL. The driver's end shows as the
end of our input. We end only the driver's descendants that Ray started in that private folder.
"""

import select
import shutil
import sys
from contextlib import suppress

import psutil


def _rays(driver: psutil.Process, private: str) -> set[psutil.Process]:
    found = set()
    for child in driver.children():
        with suppress(psutil.Error):
            if child != psutil.Process() and private in " ".join(child.cmdline()):
                found |= {child, *child.children(recursive=True)}
    return found


def main() -> None:
    driver = psutil.Process(int(sys.argv[1]))
    private = sys.argv[2]
    known = set[psutil.Process]()
    pause = 0.2  # Ray starts its processes early, and looking for them costs time
    while not select.select([sys.stdin], [], [], pause := min(5.0, 1.08 * pause))[0]:
        with suppress(psutil.Error):
            known = {each for each in known if each.is_running()} | _rays(driver, private)
    for process in list(known):
        with suppress(psutil.Error):
            known.update(process.children(recursive=True))
    for process in known:
        with suppress(psutil.Error):
            process.kill()
    shutil.rmtree(private, ignore_errors=True)


if __name__ == "__main__":
    main()
