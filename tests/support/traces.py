"""Archives, and the smallest experiment on a table of one's own."""

import io
import json
import tarfile
import zipfile

from tests.support.sweeps import write


def tarred(members):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as tar:
        for name, text in members.items():
            (info := tarfile.TarInfo(name)).size = len(text.encode())
            tar.addfile(info, io.BytesIO(text.encode()))
    return packed.getvalue()


def zipped(members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def own_experiment(settings='time = "t"', x="x"):
    return write(
        "own.toml",
        f"[trace]\n{settings}\nresources.x = {json.dumps(x)}\n"
        '[[configuration]]\nname = "a"\nreward = "x"\n',
    )
