"""Writing the report's files."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import polars as pl
from matplotlib.figure import Figure

from policies.helpers.errors import InputError
from replay.common.atomic import write_bytes
from replay.report import latex, sheets
from replay.report.choice import Choice, Names, choice_of
from replay.report.drawing import style
from replay.report.figures import FIGURES, QUEUE_FIGURES
from replay.report.queue_verdict import queue_verdict
from replay.report.verdict import verdict
from replay.report.view import MAX_PANELS, MAX_POLICIES, SweepView
from replay.results import presentation
from replay.results.caveats import caveats, on_shared_rows
from replay.results.folder import ResultsFolder

_MAX_ROWS = 500
_FORMATS = {
    "png": {"pil_kwargs": {"compress_level": 3}},
    "pdf": {"metadata": {"CreationDate": None}},
}


Files = dict[str, bytes]  # of one figure, by format; none if the sweep has no data for it


def rendered(template: str, **values: Any) -> bytes:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    pages = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    return pages.get_template(template).render(no_queue=presentation.NO_QUEUE, **values).encode()


def view_of(results: ResultsFolder) -> SweepView:
    names = "groups", "class_choices", "waits", "sizes"
    details: dict[str, Any] = {name: results.table(name) for name in names}
    return SweepView(results.manifest(), results.runs(), results.series(), **details)


def drawn(draw: Callable[[], Figure | None], synthetic: bool, width: float | None = None) -> Files:
    with matplotlib.rc_context(style(width)), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        if (figure := draw()) is None:
            return {}
        if synthetic:
            figure.text(0.998, 0.004, "synthetic data", ha="right", color="#666666", size="small")
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        figure.set_layout_engine(None)  # or each format would be laid out and drawn twice
        files = {}
        for format, options in _FORMATS.items():
            figure.savefig(buffer := io.BytesIO(), format=format, **options)  # type: ignore[arg-type]
            files[format] = buffer.getvalue()
        return files


def _figures(view: SweepView, folder: Path) -> list[dict[str, str | None]]:
    shown: list[dict[str, str | None]] = []
    folder.mkdir(exist_ok=True)
    width = view.choice.width if view.choice else None
    ours, others = (QUEUE_FIGURES, FIGURES) if view.is_queued else (FIGURES, QUEUE_FIGURES)
    for stale, format in product(others.values(), _FORMATS):
        (folder / f"{stale.__name__}.{format}").unlink(missing_ok=True)
    for title, figure in ours.items():
        name, files = (
            figure.__name__,
            drawn(partial(figure, view), view.manifest["synthetic"], width),
        )
        for format in _FORMATS:
            if files:
                write_bytes(folder / f"{name}.{format}", files[format])
            else:
                (folder / f"{name}.{format}").unlink(missing_ok=True)
        if files:
            png = base64.b64encode(files["png"]).decode()
            shown.append({"title": title, "name": name, "caption": figure.__doc__, "png": png})
    return shown


def report(
    folder: str | PathLike[str],
    *,
    only: str | Iterable[str] | None = None,
    against: str | None = None,
    name: Names = None,
    width: float | None = None,
) -> Path:
    """Write the report of a results folder into it, and return the page's path.

    With any keyword, the page, its figures and summary.tex are made for a paper: of `only` those
    policies, set `against` one, each by its `name` (a dict, or P=TEXT), and `width` inches wide.
    """
    results = ResultsFolder(folder)
    return write_report(results, choice_of(results.runs(), only, against, name, width))


def _of_rewards(view: SweepView) -> dict[str, Any]:
    return {
        "verdict": verdict(view),
        "paired": sheets.paired_sheet(view, _MAX_ROWS),
        "groups": sheets.group_sheet(view),
        "context": sheets.context_sheet(view, _MAX_ROWS),
    }


def write_report(results: ResultsFolder, choice: Choice | None = None) -> Path:
    view = view_of(results)
    if view.runs.is_empty():
        raise InputError(f"{results.path} has no finished run. Run the sweep again to finish it.")
    tables = {"summary": view.summary, "paired": view.paired, "groups": view.by_group}
    tables |= {"class_choices": view.by_class, "sizes": view.by_size}
    for name, table in tables.items():
        if table is not None:
            in_order = table.sort("horizon", "rho", maintain_order=True)
            if parts := view.manifest.get("invented"):
                in_order = in_order.with_columns(invented=pl.lit(presentation.listed(parts)))
            write_bytes(results.path / f"{name}.csv", sheets.as_csv(in_order))
    missing = results.run_list().height - view.runs.height
    if choice:
        view = view.chosen(choice)
        tabular = latex.for_a_paper(view, choice.width)
    else:
        tabular = latex.of_the_summary(sheets.summary_sheet(view), view)
    write_bytes(results.path / "summary.tex", tabular)

    notes = [*view.manifest.get("notes", []), *caveats(view.manifest, view.runs, view.series)]
    if shared := on_shared_rows(view.manifest, view.runs):
        notes.append(f"{shared} For those, give --window disjoint.")
    if missing:
        notes.insert(0, f"{missing:,} of the runs failed or are unfinished, and are not counted.")
    if len(view.settings) > MAX_PANELS or len(view.short) > MAX_POLICIES:
        notes.append(
            f"Figures show at most {MAX_PANELS} settings and {MAX_POLICIES} policies, and tables "
            f"{_MAX_ROWS} rows. summary.csv has them all."
        )
    own: dict[str, Any] = {"verdict": queue_verdict(view)} if view.is_queued else _of_rewards(view)
    page = rendered(
        "queue.html" if view.is_queued else "page.html",
        title=presentation.title(view.manifest),
        view=view,
        trace=view.manifest["trace"],
        notes=notes,
        summary=sheets.summary_sheet(view, _MAX_ROWS),
        **own,
        figures=_figures(view, results.path / "figures"),
    )
    write_bytes(results.path / "report.html", page)
    return results.path / "report.html"
