"""The `spucb` command. Each subcommand imports what it needs, so that --help is quick."""

import errno
import shlex
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import spucb
from policies.helpers.errors import InputError
from replay.common.platforms import refuse_windows
from spucb.terminal import meanwhile, say, table, warn

app = typer.Typer(
    help="Evaluate online admission policies on cluster traces.",
    context_settings={"help_option_names": ["-h", "--help"]},
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        say(f"spucb {spucb.__version__}")
        raise typer.Exit


@app.callback()
def before_any(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", is_eager=True, callback=_show_version),
    ] = False,
) -> None:
    refuse_windows()


Experiment = Annotated[
    str, typer.Argument(help="A built-in name (see `spucb list`), a TOML file or a results folder.")
]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A results folder.")]
Trace = Annotated[str | None, typer.Option(metavar="PATH", help="A file, a folder or a glob.")]
Seeds = Annotated[str | None, typer.Option(metavar="1-50", help="Seeds and ranges, with commas.")]
Rho = Annotated[
    list[str] | None, typer.Option(metavar="0.5,0.7", help="Factors on every limit. Repeatable.")
]
Horizon = Annotated[
    list[str] | None, typer.Option(metavar="N|all", help="Arrivals in a run. Repeatable.")
]
Window = Annotated[
    str | None,
    typer.Option(metavar="KIND", help="A seed's rows: first, random, disjoint or shuffled."),
]
Rows = Annotated[
    str | None, typer.Option(metavar="A:B", help="Only these of the kept rows, as in 0:50% or 50%:")
]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Replaces any key; KEY=[A,B] compares both. Repeatable."
    ),
]
Store = Annotated[
    str | None,
    typer.Option(metavar="URI", help="Else MLFLOW_TRACKING_URI, else sqlite:///mlflow.db."),
]
MlflowExperiment = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Else MLFLOW_EXPERIMENT_NAME, else the experiment's name."),
]


@app.command()
def run(
    experiment: Experiment = "demo",
    trace: Trace = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="SPEC", help="name, name:a=1,b=[2,3] or file.py:Class. Repeatable."),
    ] = None,
    add_policy: Annotated[
        list[str] | None,
        typer.Option(metavar="SPEC", help="Run this beside the experiment's own. Repeatable."),
    ] = None,
    seeds: Seeds = None,
    rho: Rho = None,
    horizon: Horizon = None,
    window: Window = None,
    rows: Rows = None,
    changes: Set = None,
    decisions: Annotated[
        bool, typer.Option("--decisions", help="Store what became of every request.")
    ] = False,
    again: Annotated[bool, typer.Option("--again", help="Play again what the folder has.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Else results/NAME, or the folder given.")
    ] = None,
    local: Annotated[
        bool, typer.Option("--local", help="Run in this process, without Ray.")
    ] = False,
    address: Annotated[str | None, typer.Option(help="Of a Ray cluster; also RAY_ADDRESS.")] = None,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Else one for each CPU.")] = None,
    tracking_uri: Store = None,
    mlflow_experiment: MlflowExperiment = None,
    no_mlflow: Annotated[bool, typer.Option("--no-mlflow", help="Write only the folder.")] = False,
    no_report: Annotated[
        bool, typer.Option("--no-report", help="Write the tables, and draw nothing.")
    ] = False,
    shared_solver: Annotated[
        bool, typer.Option("--shared-solver", help="Send the solver actor even the small problems.")
    ] = False,
    debug: Annotated[
        bool, typer.Option("--debug", help="Play your rule as plain Python; stop at an error.")
    ] = False,
) -> None:
    """Run a sweep, or what its folder lacks of it. Flags replace the experiment's values.

    Given a results folder, go on with the sweep that it last ran.
    """
    from cluster.driver import run_sweep
    from cluster.sweep_error import SweepError
    from replay.results.going_on import prepare_any
    from spucb import display, messages
    from spucb.api import run_options, where_to_log
    from spucb.planning import compared, planned

    mlflow = where_to_log(tracking_uri, mlflow_experiment, no_mlflow)
    options = run_options(
        experiment, out, local, address, workers, mlflow, shared_solver, no_report, debug
    )
    flags: dict[str, Any] = {
        "policies": policy,
        "seeds": seeds,
        "rho": rho,
        "horizon": horizon,
        "window": window,
        "rows": rows,
    }
    reading = partial(prepare_any, experiment, trace, add_policy, decisions, **flags)
    try:
        with ExitStack() as stack:
            with meanwhile() as notify:
                cases = stack.enter_context(planned(options, reading, changes, notify))
            display.show_sweeps([case.sweep for case in cases])
            for case in cases:
                if case.own:
                    say(f"\n{case.name}", "bold")
                with display.ProgressBar(with_table=not case.own, with_bar=not debug) as bar:
                    finished = run_sweep(case.sweep, case.options, bar, again)
                display.show_places(finished)
                if finished.failed:
                    raise SweepError(messages.failures(finished))
        if len(cases) > 1:
            from spucb.comparing import show_side_by_side

            comparison, page = compared(cases)
            show_side_by_side(comparison)
            say(f"Comparison   {page}")
    except SweepError as error:
        say(error, "red", stderr=True)
        raise typer.Exit(1) from None
    except KeyboardInterrupt:
        warn("Interrupted. Finished runs are saved, and the same command does the rest.")
        raise typer.Exit(130) from None
    except Exception as error:
        if not (debug and hasattr(error, "__notes__")):  # a run's error has a note of its period
            raise
        say(messages.from_the_users_line(error), stderr=True)
        raise typer.Exit(1) from None


@app.command()
def report(
    folder: Folder,
    only: Annotated[
        list[str] | None, typer.Option(metavar="P", help="A policy to show. Repeatable.")
    ] = None,
    against: Annotated[
        str | None, typer.Option(metavar="P", help="Test the others against it. Else the best.")
    ] = None,
    name: Annotated[
        list[str] | None, typer.Option(metavar="P=TEXT", help="A name to show. Repeatable.")
    ] = None,
    width: Annotated[
        float | None, typer.Option(metavar="INCHES", help="Of the figures, such as a column's.")
    ] = None,
) -> None:
    """Write the report of a results folder. With any flag, figures and a table for a paper."""
    from replay.report.page import report

    say(report(folder, only=only, against=against, name=name, width=width))
    if only or against or name or width:
        say(f"Table    {folder / 'summary.tex'}\nFigures  {folder / 'figures'}")


@app.command()
def compare(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR DIR...", help="Each is set against the first.")
    ],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Else results/A-vs-B.")] = None,
) -> None:
    """Show sweeps' CRs and rewards side by side, and what differs, and write a report."""
    from replay.report.comparison_page import write_comparison
    from replay.results.comparison import Comparison
    from spucb.comparing import show_comparison

    show_comparison(comparison := Comparison.of(folders))
    say(f"Report   {write_comparison(comparison, out)}")


@app.command()
def ui(
    folders: Annotated[
        list[Path] | None, typer.Argument(metavar="[DIR]...", help="Else the latest sweep.")
    ] = None,
    tracking_uri: Store = None,
    port: Annotated[int, typer.Option(min=1, max=65535, metavar="N")] = 5000,
) -> None:
    """Serve the MLflow UI on loopback, and print a link to the sweeps of these folders."""
    from cluster.tracking import ui, uri
    from spucb.viewing import is_server, link_to

    store = uri.tracking_uri(tracking_uri)
    folders = list(dict.fromkeys(folders or []))
    link, prefixes = link_to(folders, store, port)
    for folder, prefix in zip(folders, prefixes, strict=True):
        if prefix and len(folders) > 1:
            say(f"Names that begin with '{prefix.strip()}' are of {folder}.")
    if is_server(store):
        say(f"That store is a server, which has its own UI: {link}")
        return
    try:
        ui.check_free(port)
    except InputError as error:
        raise InputError(f"{error} If it already serves this store, open\n{link}") from None
    say("Starting the MLflow UI, which can take half a minute.")
    ui.serve(store, port, when_up=f"It is up, and Ctrl-C stops it. Open\n{link}")


@app.command()
def sync(
    folder: Folder, tracking_uri: Store = None, mlflow_experiment: MlflowExperiment = None
) -> None:
    """Log to MLflow whatever it lacks of a results folder."""
    from cluster.tracking import uri
    from cluster.tracking.process_handle import TrackingProcess
    from replay.results.folder import ResultsFolder
    from spucb import messages

    results = ResultsFolder(folder)
    store = uri.destination(tracking_uri, mlflow_experiment)
    runs = results.runs().height
    with results.locked(), TrackingProcess(results.path, store) as tracking:
        tracked = tracking.finish(runs, wait_if_slow=True)
    if problem := messages.about_mlflow(tracked, runs, folder):
        warn(problem)
    if not tracked.complete:
        raise typer.Exit(1)
    say(f"MLflow has all {tracked.logged:,} finished runs of {folder}.")


@app.command()
def oracle(
    experiment: Experiment,
    trace: Trace = None,
    seeds: Seeds = None,
    rho: Rho = None,
    horizon: Horizon = None,
    window: Window = None,
    rows: Rows = None,
) -> None:
    """Show the benchmarks, the optimal mixture and prices, and the optimality residuals."""
    from replay.results.going_on import prepare_any
    from spucb.display import show_sweep
    from spucb.optimum import show_oracle

    flags: dict[str, Any] = {"seeds": seeds, "rho": rho, "horizon": horizon, "window": window}
    with meanwhile() as notify:
        sweep = prepare_any(experiment, trace, notify=notify, policies="oracle", rows=rows, **flags)
    show_sweep(sweep)
    show_oracle(sweep)


@app.command()
def inspect(
    trace: Annotated[str, typer.Argument(help="A trace, or an experiment file that names one.")],
) -> None:
    """Show a trace's format, rows kept and dropped, time span and resources."""
    from replay.sweeps.experiment import TraceExperiment, find_experiment, load_experiment
    from replay.sweeps.sweep import prepare
    from replay.traces.guessing import survey
    from replay.traces.summary import TraceSummary
    from spucb.display import show_trace

    summary: TraceSummary | None
    with meanwhile() as notify:
        if not trace.lower().endswith(".toml"):
            summary = survey(trace, notify=notify)[1]
        elif isinstance(load_experiment(find_experiment(trace), {}, []), TraceExperiment):
            summary = prepare(trace, notify=notify, policies="oracle", horizon="all").trace
        else:
            raise InputError(f"{trace} is synthetic, and has no trace. Try `spucb oracle`.")
    assert summary is not None
    show_trace(summary)


@app.command()
def init(
    trace: Annotated[str | None, typer.Argument(help="Without it, a synthetic scenario.")] = None,
    out: Annotated[Path, typer.Option(metavar="FILE")] = Path("experiment.toml"),
    capacity: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=N", help="The cluster's size, for a queue. Repeatable."),
    ] = None,
    built_in: Annotated[
        str | None, typer.Option("--from", metavar="NAME", help="Copy a built-in experiment.")
    ] = None,
) -> None:
    """Write a commented experiment file that runs as it is."""
    from replay.sweeps.template import INVENTED, capacities, copied, draft
    from spucb.display import show_trace

    if out.exists():
        raise InputError(f"{out} exists, and is left as it is. Name another file with --out.")
    if trace is None and capacity:
        raise InputError("--capacity is the size of a job log's cluster. Name the log too.")
    if built_in and capacity:
        raise InputError("--from copies an experiment as it is. Change [capacity] in the copy.")
    if built_in or trace is None:
        text = copied(built_in or "example-1", trace, out.parent)
        advice = [f"It is a copy of {built_in}." if built_in else INVENTED]
    else:
        with meanwhile() as notify:
            text, summary, advice = draft(trace, out.parent, capacities(capacity or []), notify)
        show_trace(summary)
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(text, encoding="utf-8")
    say(f"\nWrote {out}. " + "\n".join(advice))
    say(f"Next: spucb run {shlex.quote(str(out))}")


@app.command()
def fetch(
    name: Annotated[str, typer.Argument(help="alibaba-2018, alibaba-gpu-2020 or llm-routing.")],
    url: Annotated[str | None, typer.Option(help="A mirror of the publisher's file.")] = None,
) -> None:
    """Download a published trace, which `spucb run` then finds."""
    from rich.progress import DownloadColumn, Progress

    from replay.traces import fetch

    download = fetch.download_of(name)
    target = fetch.fetched_path(name)
    say(download.terms)
    with Progress(*Progress.get_default_columns(), DownloadColumn(), transient=True) as bar:
        task = bar.add_task(name, total=None)
        fetch.fetch(
            url or download.url,
            download.sha256,
            target,
            lambda done, total: bar.update(task, completed=done, total=total),
        )
    say(f"The checksum is right. Saved as {target}")


@app.command("compile")
def compile_all() -> None:
    """Compile everything now, as when building a node's image."""
    say("Compiling whatever is not cached. From nothing, that takes a few minutes.")
    say(f"Everything is compiled, and kept in {spucb.compile()}")


@app.command("list")
def list_built_ins() -> None:
    """List the built-in experiments, policies and trace formats."""
    import dataclasses
    import tomllib

    from policies.catalogue import POLICIES, SCHEDULERS
    from replay.sweeps.experiment import BUILT_IN
    from replay.traces.formats import FORMATS

    about = [
        (name, tomllib.loads(path.read_text())["description"]) for name, path in BUILT_IN.items()
    ]
    table(["Experiments", ""], about, text_columns=2)
    for title, policies in (("Policies", POLICIES), ("Schedulers, for a queue", SCHEDULERS)):
        rows = []
        for name, policy in policies.items():
            rows.append([name, (policy.__doc__ or "").partition("\n")[0]])
            fields = dataclasses.fields(policy)  # type: ignore[arg-type]
            given = [f.name if f.default is None else f"{f.name}={f.default}" for f in fields]
            rows += [["", f"  {', '.join(given)}"]] if given else []
        say()
        table([title, ""], rows, text_columns=2)
    say()
    table(["Formats", ""], [(name, each.file) for name, each in FORMATS.items()], text_columns=2)


def main() -> None:
    try:
        app(prog_name="spucb")
    except InputError as error:
        say(f"Error: {error}", "red", stderr=True)
        sys.exit(2)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = "Make room on the disk" if full else "Check the path and its permissions"
        say(f"Error: {error}. {cure}, and run the command again.", "red", stderr=True)
        sys.exit(1 if full else 2)
