"""Tables for LaTeX, which need no package: the whole summary, and a paper's."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from replay.report.sheets import Sheet
from replay.report.view import SweepView
from replay.results import presentation, statistics, waits
from replay.results.caveats import on_shared_rows
from replay.results.significance import LEVEL, with_p
from replay.results.tables import is_resampled

_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"


def _greek(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return f"$\\{name.lower() if letter.islower() else name.capitalize()}$"


_ESCAPES = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        **{letter: _greek(letter) for letter in _GREEK},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "*": "{*}",
        "†": r"\dag{}",
        "±": r"$\pm$",
    }
)
_NOTES_WIDTH = 3.3  # inches, unless one is given


def _text(cell: str) -> str:
    return re.sub(r"\s+", " ", cell).translate(_ESCAPES)


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _tabular(header: list[str], blocks: list[list[str]], notes: list[str], kind: str) -> bytes:
    """`blocks` are lines of LaTeX, and `kind` is the notes' column."""
    columns = len(header)
    lines = [
        rf"\begin{{tabular}}{{l{'r' * (columns - 1)}}}",
        r"\hline",
        _line([*map(_text, header)]),
    ]
    for block in blocks:
        lines += [r"\hline", *block]
    lines.append(r"\hline")
    lines += [rf"\multicolumn{{{columns}}}{{{kind}}}{{\footnotesize {_text(n)}}} \\" for n in notes]
    return "\n".join([*lines, r"\end{tabular}", ""]).encode()


def _on_the_data(view: SweepView) -> Iterator[str]:
    if view.manifest["synthetic"]:
        yield "Synthetic data."
    if parts := view.manifest.get("invented"):
        yield f"Invented {presentation.listed(parts)}."
    if is_resampled(view.manifest):
        yield "Resampled from a log whose router is assumed to have seen only the class."


def of_the_summary(sheet: Sheet, view: SweepView) -> bytes:
    blocks = [[_line([*map(_text, cells)]) for cells in block] for block in sheet.blocks]
    return _tabular(sheet.header, blocks, [*_on_the_data(view)], "l")


def _best(view: SweepView, rows: pl.DataFrame, figure: str) -> list[str]:
    """Of one setting: the best learner, and those that can't be told from it."""
    learners = rows.filter(pl.col("policy") != "oracle").drop_nulls(figure)
    if learners.is_empty():
        return []
    first = learners.sort(figure, descending=not view.is_queued, maintain_order=True).row(
        0, named=True
    )
    runs = view.runs.filter(
        pl.col("policy") != "oracle", rho=first["rho"], horizon=first["horizon"]
    )
    pairs = with_p(statistics.paired(runs, [first["label"]]), figure)
    return [first["label"], *pairs.filter((pl.col("p") >= LEVEL) | (pl.col(figure) == 0))["label"]]


def _figures(view: SweepView, row: dict[str, Any], pair: dict[str, Any] | None) -> dict[str, str]:
    """By heading, the main one first."""
    if view.is_queued:
        unit = view.unit
        cells = {
            unit.named("Mean wait"): waits.with_interval(row, "wait_mean", unit),
            "Longest": unit.shown(row["wait_max"]),
            "Difference": waits.with_interval(pair, "wait_mean", unit) if pair else "",
        }
    else:
        difference = pair and {"difference": pair["cr"], "difference_high": pair["cr_high"]}
        cells = {
            "CR": presentation.interval(row, "cr"),
            "Difference": presentation.interval(difference, "difference") if difference else "",
        }
    p = pair["p"] if pair else None
    return cells | {"p": "" if p is None else "<0.001" if p < 0.001 else f"{p:.3f}"}


def for_a_paper(view: SweepView, width: float | None) -> bytes:
    figure = "wait_mean" if view.is_queued else "cr"
    pairs = with_p(statistics.paired(view.runs, [view.reference]), figure)
    by_case = pairs.rows_by_key(["label", *statistics.SETTING], named=True, unique=True)
    header, blocks = [], []
    for rho, horizon in view.settings:
        rows = view.summary.filter(rho=rho, horizon=horizon)
        best, lines = _best(view, rows, figure), []
        for row in rows.to_dicts():
            cells = _figures(view, row, by_case.get((row["label"], rho, horizon)))
            main, *others = (re.sub("^-", "$-$", _text(each)) for each in cells.values())
            if row["label"] in best:
                main = rf"\textbf{{{main}}}" if row["label"] == best[0] else rf"\dag\,{main}"
            lines.append(_line([_text(view.short[row["label"]]), main, *others]))
            header = ["Policy", *cells]
        setting = _text(presentation.setting(rho, horizon)).replace("rho", r"$\rho$")
        blocks.append([_line([rf"\multicolumn{{{len(header)}}}{{l}}{{{setting}}}"]), *lines])
    seeds = " to ".join(map(str, sorted({min(view.summary["seeds"]), max(view.summary["seeds"])})))
    tests = pairs["p"].count()
    tested = (
        f", and p has Holm's correction for {tests} test{'s' * (tests > 1)}"
        if tests
        else "; none is tested"
    )
    notes = [
        f"Means of {seeds} seed{'s' * (seeds != '1')}, with 95% intervals.",
        f"Differences from {view.short[view.reference]} are paired by seed{tested}.",
        "Bold: the best mean of a learner." + " †: within noise of that." * bool(tests),
        *filter(None, [on_shared_rows(view.manifest, view.runs)]),
        *_on_the_data(view),
    ]
    table = _tabular(
        header, blocks, [" ".join(notes)], f"p{{{(width or _NOTES_WIDTH) - 0.2:.2f}in}}"
    )
    # Without the % signs, each line break would be a space, and add to the width.
    return rb"{\footnotesize\setlength{\tabcolsep}{3pt}%" + b"\n" + table.rstrip() + b"}%\n"
