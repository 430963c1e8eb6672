"""Telling a file's kind by its first bytes, whatever its name."""

import re
from contextlib import closing

from policies.helpers.errors import InputError
from replay.traces.reading import columnar, exports, text
from replay.traces.reading.delimited import Delimited
from replay.traces.reading.files import TableFile
from replay.traces.reading.objects import JsonArray, JsonDocument, JsonLines, PbsLog, are_lines
from replay.traces.reading.rows import Table


def open_table(file: TableFile, encoding: str | None, notes: list[str]) -> Table:
    with closing(file.chunks()) as chunks:  # type: ignore[type-var]
        head = next(chunks, b"")
    for mark in columnar.MARKS:
        if head.startswith(mark):
            return columnar.Columnar(file, mark)
    start = next(text.characters([head[:4096]], file.name, encoding, []), "").lstrip()[:1000]
    if re.match(r"<(\?xml|!doctype|html|error|head|body)", start, re.I):
        raise InputError(
            f"{file.name} is an XML or HTML page, not a trace: a download that failed. It "
            f"begins {start[:120]!r}. Download it again."
        )
    if re.match(r"((```|//|#|/\*).*\n\s*)+(\[\s*)?\{\s*\"", start):
        raise InputError(
            f"{file.name} is JSON behind a comment or a fence: {start.splitlines()[0]!r}. "
            "Remove what is not JSON."
        )
    if re.match(r"\[\s*[{\[\]]", start):
        return JsonArray(file, encoding)
    if start.startswith("{"):
        kind = JsonLines if are_lines(head, file.name, encoding) else JsonDocument
        return kind(file, encoding)
    if exports.PBS_EVENT.match(start):
        return PbsLog(file, encoding)
    return Delimited(file, encoding, notes)
