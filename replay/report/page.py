"""Writing the report's files."""

import base64
import io
import warnings
from os import PathLike
from pathlib import Path

import jinja2
import matplotlib
from matplotlib.figure import Figure

from policies.helpers.errors import InputError
from replay.common.atomic import write_bytes
from replay.report import sheets
from replay.report.drawing import STYLE
from replay.report.figures import FIGURES
from replay.report.verdict import verdict
from replay.report.view import MAX_PANELS, MAX_POLICIES, SweepView
from replay.results import presentation
from replay.results.caveats import caveats
from replay.results.folder import ResultsFolder

_MAX_ROWS = 500
_FORMATS = {
    "png": {"dpi": 110, "pil_kwargs": {"compress_level": 3}},
    "pdf": {"metadata": {"CreationDate": None}},
}


def _saved(figure: Figure, path: Path) -> bytes:
    """Write each format, and return the PNG."""
    figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
    figure.set_layout_engine(None)  # or each format would be laid out and drawn twice
    written = {}
    for format, options in _FORMATS.items():
        figure.savefig(buffer := io.BytesIO(), format=format, **options)  # type: ignore[arg-type]
        written[format] = buffer.getvalue()
        write_bytes(path.with_suffix(f".{format}"), written[format])
    return written["png"]


def _figures(view: SweepView, folder: Path) -> list[dict[str, str | None]]:
    drawn: list[dict[str, str | None]] = []
    folder.mkdir(exist_ok=True)
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        for title, draw in FIGURES.items():
            name = draw.__name__
            if (figure := draw(view)) is None:
                for format in _FORMATS:
                    (folder / f"{name}.{format}").unlink(missing_ok=True)
                continue
            if view.manifest["synthetic"]:
                figure.text(0.998, 0.004, "synthetic data", ha="right", color="#666666", size=8)
            png = base64.b64encode(_saved(figure, folder / name)).decode()
            drawn.append({"title": title, "name": name, "caption": draw.__doc__, "png": png})
    return drawn


def report(folder: str | PathLike[str]) -> Path:
    """Write the report of a results folder into it, and return the page's path."""
    results = ResultsFolder(folder)
    view = SweepView(results.manifest(), results.runs(), results.series(), results.groups())
    if view.runs.is_empty():
        raise InputError(f"{folder} has no finished run. Run the sweep again to finish it.")
    tables = {"summary": view.summary, "paired": view.paired, "groups": view.by_group}
    for name, table in tables.items():
        if table is not None:
            in_order = table.sort("horizon", "rho", maintain_order=True)
            write_bytes(results.path / f"{name}.csv", sheets.as_csv(in_order))
    latex = sheets.as_latex(sheets.summary_sheet(view), view.manifest["synthetic"])
    write_bytes(results.path / "summary.tex", latex)

    notes = [*view.manifest.get("notes", []), *caveats(view.manifest, view.runs)]
    if missing := results.plan().height - view.runs.height:
        notes.insert(0, f"{missing:,} of the runs failed or are unfinished, and are not counted.")
    if len(view.settings) > MAX_PANELS or len(view.short) > MAX_POLICIES:
        notes.append(
            f"Figures show at most {MAX_PANELS} settings and {MAX_POLICIES} policies, and tables "
            f"{_MAX_ROWS} rows. summary.csv has them all."
        )
    template = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        title=presentation.title(view.manifest),
        view=view,
        trace=view.manifest["trace"],
        verdict=verdict(view),
        notes=notes,
        summary=sheets.summary_sheet(view, _MAX_ROWS),
        paired=sheets.paired_sheet(view, _MAX_ROWS),
        groups=sheets.group_sheet(view),
        figures=_figures(view, results.path / "figures"),
    )
    write_bytes(results.path / "report.html", page.encode())
    return results.path / "report.html"
