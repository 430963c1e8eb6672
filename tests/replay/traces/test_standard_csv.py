"""A file that is CSV by RFC 4180 is read as Python's csv module reads it."""

import csv
import io
import random

import pytest

from replay.traces.reading import files
from replay.traces.reading.files import TableFile
from replay.traces.reading.kinds import open_table
from replay.traces.reading.rows import Findings
from tests.support.readings import guessed
from tests.support.sweeps import write

PIECES = [*'",;|\t\n ', "\n\n", "\r\n", '""', "word", "7", "1,5", "# so", "--- ---", "é", "a: b"]


def written(rows, **options):
    csv.writer(text := io.StringIO(), **options).writerows(rows)
    return text.getvalue()


def read(text):
    table = open_table(TableFile(write("t.csv", text), "t.csv"), None, [])
    blocks = table.blocks(Findings())
    return [table.header, *(row for each in blocks for row in zip(*each.columns, strict=True))]


def plain(rows):
    return [[(cell or "").replace("\r\n", "\n").strip() for cell in row] for row in rows]


@pytest.mark.parametrize("seed", range(6))
def test_random_cells(seed, monkeypatch):
    draw = random.Random(seed)
    for _ in range(15):
        monkeypatch.setattr(files, "_BLOCK", draw.choice([150, 2**20]))
        delimiter, width = draw.choice(",,;\t|"), draw.randint(2, 5)
        counted = draw.randrange(width)

        def cell(row, column, delimiter=delimiter, width=width, counted=counted):
            if column == counted:
                return str(3 * row % 7)
            like_a_row = f"\n{delimiter.join('1' * width)}"
            return "".join(draw.choices([*PIECES, like_a_row], k=draw.choice([0, 1, 3, 12])))

        rows = [[cell(row, c) for c in range(width)] for row in range(draw.randint(3, 20))]
        text = written(
            [[f"name{c}" for c in range(width)], *rows],
            delimiter=delimiter,
            quoting=draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
            lineterminator=draw.choice(["\n", "\r\n"]),
        )
        expected = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
        assert plain(read(text)) == plain(expected), text


@pytest.mark.parametrize(
    "rows",
    [
        [["prompt"], *([f"Name {n} birds.\n1. The first\n2. The next"] for n in range(5))],
        [["prompt"], *([" ".join(["so"] * n)] for n in range(1, 9))],
        [["who", "", "said"], *(["ann", "to bo", f"hi\nthere {n}"] for n in range(5))],
    ],
)
def test_text_alone(rows):
    assert plain(read(written(rows))) == rows


@pytest.mark.slow
@pytest.mark.parametrize("above", ["", "An export\n\n"])
def test_lines_that_look_like_rows_stay_in_their_cell_with_a_note(above):
    rows = [
        ["score", "answer"],
        *([n % 2, "See\n8,90" if n == 3 else "a b\nc d"] for n in range(8)),
    ]
    reading = guessed(above + written(rows))
    assert (reading.kept, reading.resources) == (8, {"score": 0.5})
    assert "1 quoted cells span lines that look like rows" in reading.output
