"""From bytes in any usual encoding to blocks of whole UTF-8 lines."""

import codecs
from collections.abc import Iterable, Iterator

import numpy as np

from policies.helpers.errors import InputError
from replay.common import limits

NOT_UTF_8 = "is not UTF-8, and was read as Windows-1252"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


# Bytes that are no UTF-8, as Windows-1252 has them. What is UTF-8 around them stays so.
_LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def occurrences(data: bytes, character: str) -> int:
    """Several times quicker than bytes.count."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or by where the zero bytes fall."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[:400:2], head[1:400:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 > 4 * letters.count(0):
            return encoding
    return None


def _transcoded(chunks: Iterable[bytes], name: str, declared: str | None) -> Iterator[bytes]:
    decoder = None
    try:
        for index, chunk in enumerate(chunks):
            if index == 0 and (encoding := _wide_encoding(chunk) or declared):
                decoder = codecs.getincrementaldecoder(encoding)()
            yield decoder.decode(chunk).encode() if decoder else chunk
        if decoder:
            decoder.decode(b"", final=True)
    except UnicodeError as error:
        raise InputError(
            f"{name} is cut, or is not in the encoding it seems to be ({error}). "
            "Save it again as UTF-8."
        ) from None


def _note_legacy(name: str, notes: list[str]) -> None:
    note = (
        f"{name} {NOT_UTF_8}. If its names look "
        'wrong, save it as UTF-8, or for a trace set encoding = "..." in [trace].'
    )
    if note not in notes:
        notes.append(note)


def characters(
    chunks: Iterable[bytes], name: str, encoding: str | None, notes: list[str]
) -> Iterator[str]:
    """The text in pieces, for a file that needn't have lines."""
    decoder = codecs.getincrementaldecoder("utf-8-sig")("surrogateescape")
    for chunk in _transcoded(chunks, name, encoding):
        piece = decoder.decode(chunk)
        if not piece.isascii() and (mended := piece.translate(_LEGACY)) != piece:
            _note_legacy(name, notes)
            piece = mended
        yield piece


def _cut(data: bytes) -> int:
    """Where the last line that isn't inside quotes ends. A quote that stays open is passed over."""
    last = end = data.rfind(b"\n") + 1
    quotes = data.count(b'"', 0, end) if b'"' in data else 0
    while quotes % 2 and end > max(0, last - limits.LINE_BYTES):
        previous = data.rfind(b"\n", 0, end - 1) + 1
        quotes = quotes - data.count(b'"', previous, end)
        end = previous
    return last if quotes % 2 else end


def _check_lines(data: bytes, name: str, line: int) -> None:
    if (zero := data.find(b"\0")) >= 0:
        line += data.count(b"\n", 0, zero)
        raise InputError(
            f"{name}, line {line}: this is binary data, not text. The file is damaged, or is not "
            "CSV, TSV, JSON, Parquet or Arrow; save it as one of those."
        )
    at = 0
    while len(data) - at > limits.LINE_BYTES:
        if (end := data.rfind(b"\n", at, at + limits.LINE_BYTES + 1)) < 0:
            line += data.count(b"\n", 0, at)
            raise InputError(
                f"{name}, line {line}: longer than the limit of {limits.LINE_BYTES:,} bytes. "
                "Save the table with one row a line."
            )
        at = end + 1


def blocks(
    chunks: Iterable[bytes], name: str, encoding: str | None, notes: list[str]
) -> Iterator[tuple[int, int, bytes]]:
    """The number of each block's first line, how many it has, and the lines, ended by LF."""
    line = 1
    rest = b""
    pieces = _transcoded(chunks, name, encoding)
    following = next(pieces, None)
    while following is not None:
        data = rest + following
        following = next(pieces, None)
        held = b"\r" if following is not None and data.endswith(b"\r") else b""
        if b"\r" in data:
            data = data.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if following is None:
            data = data.removesuffix(b"\x1a")  # the end-of-file mark of DOS
            data += b"" if data.endswith(b"\n") else b"\n"
        _check_lines(data, name, line)
        end = len(data) if following is None else _cut(data)
        block = data[:end]
        rest = data[end:] + held
        if not block.isascii():
            block = block.replace(codecs.BOM_UTF8, b"")
            try:
                block.decode()
            except UnicodeDecodeError:
                block = block.decode(errors="surrogateescape").translate(_LEGACY).encode()
                _note_legacy(name, notes)
        if count := occurrences(block, "\n"):
            yield line, count, block
        line += count
