"""Finding a trace's files, and reading through their compression. Nothing is ever extracted."""

import bz2
import glob
import gzip
import hashlib
import lzma
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any
from urllib.parse import unquote

from policies.helpers.errors import InputError, suggest
from replay.common import limits
from replay.traces.formats import FORMATS

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_TABLE = re.compile(
    r"\.(csv|tsv|tab|swf|parquet|pq|arrows?|feather|ipc|jsonl|ndjson|zip|tgz|tar|gz|bz2|xz|zst)$",
    re.I,
)
_PERHAPS_A_TABLE = re.compile(r"\.(json|txt|dat)$", re.I)  # ignored beside real tables
_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": zstd.open,
}
_DAMAGE = (
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zstd.ZstdError,
    tarfile.TarError,
    zipfile.BadZipFile,
)
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_BLOCK = 2**23


def stem(name: str) -> str:
    """A base name without any of its extensions."""
    return PurePosixPath(name.replace("\\", "/")).name.partition(".")[0].lower()


def file_digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} can't be read: {error.strerror}.") from None


def _is_hidden(name: str) -> bool:
    """By Spark's rule, under which _day=1 is a partition and not hidden."""
    parts = (part for part in PurePosixPath(name).parts if part.strip("."))
    return any(part[0] == "." or (part[0] == "_" and "=" not in part) for part in parts)


def _in_natural_order(paths: Iterable[Path]) -> list[Path]:
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


def locate(pattern: str, table: str | None, notes: list[str]) -> list[Path]:
    """The files that a path, folder or glob names. A folder that holds `table` stands for it."""
    path = Path(pattern).expanduser()
    if path.is_file():
        return [path]
    if path.is_dir():
        files = [
            each
            for each in _in_natural_order(path.rglob("*"))
            if each.is_file() and not _is_hidden(each.relative_to(path).as_posix())
        ]
        tables = [each for each in files if _TABLE.search(each.name)]
        tables = tables or [each for each in files if _PERHAPS_A_TABLE.search(each.name)]
        tables = [each for each in tables if table and stem(each.name) == stem(table)] or tables
        if not tables:
            raise InputError(f"{path} holds no CSV, TSV, JSON, Parquet or Arrow file. Name a file.")
        if others := [each.name for each in files if each not in tables]:
            notes.append(f"Left out {len(others)} other file(s) in {path}, such as {others[0]}.")
        for each in tables:
            is_packed = each.suffix in (".gz", ".zip", ".zst", ".bz2", ".xz")
            if is_packed and _unpacked_copies(each) & set(tables):
                raise InputError(f"{path} holds {each.name} both packed and not. Name one file.")
        return tables
    if path.exists():
        raise InputError(f"{path} is not a regular file. Save the trace to a file, and name that.")
    # The part that exists is taken literally, so that its brackets aren't read as a pattern.
    root = next(parent for parent in path.absolute().parents if parent.is_dir())
    rest = str(path.absolute().relative_to(root))
    matches = glob.glob(rest, root_dir=root, recursive=True)  # noqa: PTH207
    found = [root / each for each in matches if _is_hidden(rest) or not _is_hidden(each)]
    if files := _in_natural_order(each for each in found if each.is_file()):
        return files
    raise InputError(f"There is no trace at {pattern}. Check the path.")


def partitions(paths: list[Path]) -> dict[str, list[str | None]]:
    """The columns that folders named like gpus=1 give, as in Hive: each file's value."""
    columns: dict[str, list[str | None]] = {}
    for index, path in enumerate(paths):
        for folder in path.parent.parts:
            name, equals, value = map(unquote, folder.partition("="))
            if name and equals:
                values = columns.setdefault(name, [None] * len(paths))
                values[index] = None if value == _NO_PARTITION else value
    return columns


def _unpacked_copies(archive: Path) -> set[Path]:
    bare = archive.with_name(re.sub(r"(\.tar)?\.\w+$", "", archive.name))
    return {bare, bare.with_name(f"{bare.name}.csv")}


class _Counted:
    """A stream that refuses to unpack past a limit. It can only seek forward cheaply."""

    def __init__(self, stream: IO[bytes], check: Callable[[int], None]) -> None:
        self._stream = stream
        self._check = check
        self.tell = stream.tell

    def read(self, size: int) -> bytes:
        data = self._stream.read(size)
        self._check(self._stream.tell())
        return data

    def seek(self, offset: int) -> int:
        self._check(offset)
        return self._stream.seek(offset)


@dataclass
class TableFile:
    """A table on disk: a plain or compressed file, or a member of an archive."""

    path: Path
    name: str  # in messages
    member: str | None = None  # asked for by the user
    preferred: str | None = None  # the format's own name for its table
    chosen: str | None = None  # the member that was found

    def chunks(self) -> Iterator[bytes]:
        """The table's bytes. An archive is read to its end, so that its checksum is verified."""
        try:
            with self._open() as stream:
                while chunk := stream.read(_BLOCK):
                    yield chunk
        except (*_DAMAGE, gzip.BadGzipFile) as error:
            raise InputError(
                f"{self.name} is a cut or damaged archive ({error}). Download or copy it again."
            ) from None
        except OSError as error:
            raise InputError(f"{self.name} can't be read: {error.strerror or error}.") from None

    def _check_size(self, size: int) -> None:
        allowed = max(2**28, limits.UNPACKED_RATIO * self.path.stat().st_size)
        if size > min(allowed, limits.UNPACKED_BYTES):
            raise InputError(
                f"{self.name} unpacks to more than the limit of {limits.UNPACKED_RATIO} times its "
                f"size or {limits.UNPACKED_BYTES // 2**30} GiB. If it is sound, unpack it yourself."
            )

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with self.path.open("rb") as file:
            magic = file.read(8)
        if magic.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(self.path) as archive, self._open_zipped(archive) as zipped:
                yield zipped
            return
        opener = next((each for mark, each in _COMPRESSED.items() if re.match(mark, magic)), None)
        with (opener or open)(self.path, "rb") as file:
            stream: Any = _Counted(file, self._check_size) if opener else file
            is_tar = file.read(262)[257:] == b"ustar"
            file.seek(0)
            if not is_tar:
                yield stream
                return
            with tarfile.open(fileobj=stream, mode="r:") as tar:
                members = (each.name for each in tar if each.isfile())
                chosen = self.chosen = self.chosen or self._choose(members)
                member = next(each for each in tar if each.name == chosen)
                if opener:
                    self._check_size(member.size)
                yield tar.extractfile(member)
                self._refuse_duplicates(chosen, [each.name for each in tar if each.isfile()])
            while stream.read(_BLOCK):
                pass

    def _open_zipped(self, archive: zipfile.ZipFile) -> IO[bytes]:
        names = [each.filename for each in archive.infolist() if not each.is_dir()]
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise InputError(f"{self.name} is a spreadsheet or a document. Save it as CSV.")
        chosen = self.chosen = self._choose(names)
        self._refuse_duplicates(chosen, names)
        self._check_size(archive.getinfo(chosen).file_size)
        try:
            return archive.open(chosen)
        except RuntimeError as error:  # a password, or a method that Python lacks
            raise InputError(f"{self.name} can't be unpacked ({error}). Unzip it first.") from None

    def _choose(self, names: Iterable[str]) -> str:
        """The member with the wanted base name, else the only one that can be the table."""
        wanted = stem(self.member or self.preferred or self.path.name)
        seen = []
        for name in names:
            if _is_hidden(name):
                continue
            if self.member and self.member in (name, name.removeprefix("./")):
                return name
            named = self.member and PurePosixPath(name).name == self.member
            if named or (not self.member and stem(name) == wanted and _TABLE.search(name)):
                return name
            seen.append(name)
        if self.member:
            raise InputError(f"{self.name} has no '{self.member}'. {suggest(self.member, seen)}")
        tables = [name for name in seen if _TABLE.search(name)] or seen
        # The routing data's file is called test, and so is one in many another archive.
        published = {stem(each.file) for each in FORMATS.values()} - {"test"}
        published.add(stem(self.path.name))
        tables = [name for name in tables if stem(name) in published] or tables
        if len(tables) != 1:
            raise InputError(
                f"{self.name} holds {len(tables)} tables: {', '.join(tables[:10]) or 'it is empty'}"
                '. Unpack the one you want, or name it under [trace] as member = "NAME".'
            )
        return tables[0]

    def _refuse_duplicates(self, chosen: str, names: list[str]) -> None:
        base = PurePosixPath(chosen).name
        duplicates = [n for n in names if PurePosixPath(n).name == base and not _is_hidden(n)]
        if len(duplicates) > 1 and "/" not in (self.member or ""):
            raise InputError(
                f"{self.name} holds several files named {base}: {', '.join(duplicates[:10])}. "
                'Name one under [trace] as member = "FOLDER/NAME".'
            )
