"""Writing the report's files."""

import base64
import io
import warnings
from os import PathLike
from pathlib import Path

import jinja2
import matplotlib
import polars as pl

from policies.helpers.errors import InputError
from replay.common.atomic import write_bytes
from replay.report.figures import FIGURES, STYLE
from replay.report.view import MAX_PANELS, MAX_POLICIES, SweepView
from replay.results import presentation
from replay.results.folder import ResultsFolder

_MAX_ROWS = 500


def _csv(table: pl.DataFrame) -> bytes:
    """With an apostrophe before text that a spreadsheet would run as a formula."""
    return (
        table.with_columns(pl.col(pl.String).str.replace(r"^([=+\-@\t\r])", "'$1"))
        .write_csv()
        .encode()
    )


def _figures(view: SweepView, folder: Path) -> list[dict[str, str | None]]:
    drawn: list[dict[str, str | None]] = []
    folder.mkdir(exist_ok=True)
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        for title, draw in FIGURES.items():
            path = folder / f"{draw.__name__}.png"
            if (figure := draw(view)) is None:
                path.unlink(missing_ok=True)
                continue
            if view.manifest["synthetic"]:
                figure.text(0.998, 0.004, "synthetic data", ha="right", color="#666666", size=8)
            png = io.BytesIO()
            figure.savefig(png, format="png", dpi=110, pil_kwargs={"compress_level": 3})
            write_bytes(path, png.getvalue())
            encoded = base64.b64encode(png.getvalue()).decode()
            drawn.append(
                {"title": title, "name": path.stem, "caption": draw.__doc__, "png": encoded}
            )
    return drawn


def report(folder: str | PathLike[str]) -> Path:
    """Write the report of a results folder into it, and return the page's path."""
    results = ResultsFolder(folder)
    view = SweepView(results.manifest(), results.runs(), results.series())
    if view.runs.is_empty():
        raise InputError(f"{folder} has no finished run. Run the sweep again to finish it.")
    summary = view.summary.sort("horizon", "rho", maintain_order=True)
    paired = view.paired.sort("horizon", "rho", maintain_order=True)
    write_bytes(results.path / "summary.csv", _csv(summary))
    write_bytes(results.path / "paired.csv", _csv(paired))

    cut = len(view.settings) > MAX_PANELS or summary["label"].n_unique() > MAX_POLICIES
    template = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        title=presentation.title(view.manifest),
        manifest=view.manifest,
        trace=view.manifest["trace"],
        missing=results.plan().height - view.runs.height,
        summary=summary.head(_MAX_ROWS).to_dicts(),
        paired=paired.filter(against=view.leader).head(_MAX_ROWS).to_dicts(),
        leader=view.leader,
        partial=cut
        and f"Figures show at most {MAX_PANELS} settings and {MAX_POLICIES} policies, and tables "
        f"{_MAX_ROWS} rows. summary.csv has them all.",
        figures=_figures(view, results.path / "figures"),
        interval=presentation.interval,
        ratio=presentation.ratio,
    )
    write_bytes(results.path / "report.html", page.encode())
    return results.path / "report.html"
