"""Downloading a published trace: with progress, resumed where it broke off, and checked."""

import email.utils
import http.client
import re
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO
from urllib.parse import unquote

from filelock import FileLock, Timeout

from policies.helpers.errors import InputError, suggest
from replay.common import limits
from replay.common.redact import redact
from replay.traces.cache import cache_folder
from replay.traces.formats import FORMATS, Download
from replay.traces.reading.files import file_digest

_TRIES = 4  # in a row that bring nothing new
_PASSING = 408, 429  # statuses below 500 that are worth another try
_LONGEST_PAUSE = 120.0  # seconds
_CURES = {
    401: "Check the name and password in --url, or give a mirror there.",
    403: "The server or a proxy forbids it, so trying again won't help. Give a mirror with --url.",
}
Progress = Callable[[int, int | None], None]  # the bytes so far, and in all


def download_of(name: str) -> Download:
    if name not in FORMATS or not (download := FORMATS[name].download):
        offered = [each.name for each in FORMATS.values() if each.download]
        raise InputError(f"There is no download named '{name}'. {suggest(name, offered)}")
    return download


def fetched_path(name: str) -> Path:
    return cache_folder() / "downloads" / name / download_of(name).url.rpartition("/")[2]


def fetch(url: str, sha256: str, target: Path, progress: Progress) -> None:
    """`target` appears only when it is whole and has the checksum."""
    if not re.match(r"https?://", url, re.I):
        raise InputError(f"--url must start with http:// or https://; got {_shown(url)}.")
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f"{target.name}.part")
    try:
        lock = FileLock(target.with_name(".lock")).acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another command is downloading {target}. Wait for it.") from None
    with lock:
        if target.exists() and file_digest(target) == sha256:
            return
        resumed = partial.exists() and partial.stat().st_size > 0
        _complete(url, partial, progress)
        found = file_digest(partial)
        if resumed and found != sha256:  # the old part may be of another file
            partial.unlink()
            _complete(url, partial, progress)
            found = file_digest(partial)
        if found != sha256:
            partial.unlink()
            raise InputError(
                f"The file from {_shown(url)} has the sha256 checksum {found}, not the "
                f"publisher's {sha256}, and was discarded. Try again, or give a mirror with --url."
            )
        partial.replace(target)


def _complete(url: str, partial: Path, progress: Progress) -> None:
    failures, furthest = 0, 0
    with partial.open("ab") as file:
        while True:
            try:
                return _request(url, file, progress)
            except (OSError, ValueError, http.client.HTTPException) as error:
                status = error.code if isinstance(error, urllib.error.HTTPError) else 500
                if status == 416:  # nothing lies past what we have
                    return
                failures = 0 if file.tell() > furthest else failures + 1
                furthest = max(furthest, file.tell())
                pause = max(0.5 * failures, _asked_pause(error))
                is_final = status < 500 and status not in _PASSING
                if failures == _TRIES or is_final or pause > _LONGEST_PAUSE:
                    when = f" in {pause / 60:.0f} minutes" if pause > _LONGEST_PAUSE else ""
                    again = (
                        f"Run the command again{when} to go on from byte {file.tell():,}, or give "
                        "a mirror with --url."
                    )
                    raise InputError(
                        f"Can't download {_shown(url)}: {redact(str(error), url)}. "
                        f"{_CURES.get(status, again)}"
                    ) from None
                time.sleep(pause)


def _asked_pause(error: Exception) -> float:
    """In seconds. Retry-After gives those, or a date."""
    asked = getattr(error, "headers", {}).get("Retry-After", "").strip()
    if asked.isdecimal():
        return float(asked)
    date = email.utils.parsedate_tz(asked)
    return email.utils.mktime_tz(date) - time.time() if date else 0.0


def _shown(url: str) -> str:
    return redact(url if "://" in url else url.rpartition("@")[2], url)


def _opener(url: str) -> tuple[str, urllib.request.OpenerDirector]:
    """The URL without its name and password, and an opener that gives those to that host alone."""
    scheme, _, rest = url.partition("://")
    authority = re.split(r"[/?#]", rest)[0]
    if "@" not in authority and re.search(r":(?!\d*$)[^]]*$", authority):
        authority = rest  # no port follows the colon, so it is a password with a slash in it
    credentials = authority.rpartition("@")[0]
    passwords = urllib.request.HTTPPasswordMgrWithPriorAuth()
    if credentials:
        rest = rest.removeprefix(f"{credentials}@")
        name, _, password = map(unquote, credentials.partition(":"))
        site = f"{scheme}://{rest.partition('/')[0]}/"
        passwords.add_password(None, site, name, password, is_authenticated=True)
    handler = urllib.request.HTTPBasicAuthHandler(passwords)
    return f"{scheme}://{rest}", urllib.request.build_opener(handler)


def _request(url: str, file: BinaryIO, progress: Progress) -> None:
    headers = {"Range": f"bytes={file.tell()}-"} if file.tell() else {}
    url, opener = _opener(url)
    with opener.open(urllib.request.Request(url, headers=headers), timeout=20) as reply:
        length = reply.headers.get("Content-Length")
        data = reply.read(512)
        if reply.status != 206:
            if data.lstrip().startswith(b"<"):
                raise OSError(f"the server sent an XML or HTML error page, {data[:120]!r}")
            file.seek(0)
            file.truncate()
        total = file.tell() + int(length) if length else None
        while data and file.tell() <= limits.UNPACKED_BYTES:
            file.write(data)
            progress(file.tell(), total)
            data = reply.read1(2**20)
        if total is not None and file.tell() < total:
            raise OSError("the connection broke off")
