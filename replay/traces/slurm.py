"""Slurm's `sacct`. It prints whichever fields were asked for, so its `Format` follows the file."""

import re
from dataclasses import replace

import polars as pl

from policies.helpers.errors import InputError
from replay.traces import times
from replay.traces.expressions import quoted
from replay.traces.formats import FORMATS
from replay.traces.reading import numbers, units
from replay.traces.reading.names import Finder, simplified
from replay.traces.reading.schema import Schema

NAME = "sacct"
_FIELDS = re.compile(
    r"account|(admin|system)?comment|(alloc|req)(cpus|nodes|tres|gres)|assocd?id|(ave|max|min)\w+"
    r"|blockid|cluster|constraints|consumedenergy(raw)?|container|dbindex|(derived)?exitcode"
    r"|(cpu|wall)?time(limit)?(raw)?|elapsed(raw)?|eligible|end|extra|failednode|flags|[gu]id|group"
    r"|jobid(raw)?|jobname|layout|licenses|mcslabel|n(cpus|nodes|tasks)|nodelist|partition|priority"
    r"|(planned|reserved|resv)(cpu)?(raw)?|qos(raw|req)?|reason|reqcpufreq\w*|reqmem|restarts"
    r"|reservation(id)?|start|state|std(err|in|out)|submit(line)?|suspended|(system|total|user)cpu"
    r"|tresusage\w+|user|wckey(id)?|workdir"
)
_JOB_ID = r"^\d+(_\S+|\+\d+)?(\.(\d+|batch|extern|interactive|\w*\+))?\+?$"
_LENGTHS = ("Elapsed", "Timelimit", "TimelimitRaw")  # numbers, though most cells may be words
_SLURM_ONLY = (
    *("AllocCPUS", "NCPUS", "ReqCPUS", "AllocNodes", "NNodes", "ReqNodes", "AllocTRES", "ReqTRES"),
    *("ReqMem", "Elapsed", "ElapsedRaw", "Timelimit", "TimelimitRaw"),
)
_CPUS = ("AllocCPUS", "NCPUS", "AllocTRES_cpu", "ReqCPUS", "ReqTRES_cpu")
_NODES = ("AllocNodes", "NNodes", "AllocTRES_node", "ReqNodes", "ReqTRES_node")


class _Fields:
    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._finder = Finder(schema.positions)

    def first(self, *names: str) -> str | None:
        """The file's own spelling of the first that has numbers or dates."""
        found = filter(None, map(self._finder.find, names))
        return next((n for n in found if self._schema.kind(n) in ("number", "date")), None)

    def any_of(self, *names: str) -> str | None:
        return next(filter(None, map(self._finder.find, names)), None)

    def cells(self, name: str) -> pl.Series:
        cells = self._schema.sample[self._schema.positions[name]]
        return numbers.tidy(cells.cast(pl.String)).drop_nulls()


def _foreign(schema: Schema) -> list[str]:
    """The named columns that are no field of sacct's."""
    names = [n for n in schema.positions if n not in schema.pairs and not n.startswith("column_")]
    return [name for name in names if not _FIELDS.fullmatch(simplified(name))]


def _is_sacct(schema: Schema, fields: _Fields) -> bool:
    """By its steps, or by fields that are Slurm's own: more of them beside other columns."""
    job = fields.any_of("JobID", "JobIDRaw")
    ids = fields.cells(job) if job else pl.Series(dtype=pl.String)
    if ids.str.contains(_JOB_ID).sum() < 0.8 * len(ids):
        return False
    if ids.str.extract(r"^(.+)\.").is_in(ids.implode()).any() or ids.str.contains(r"\.ba").any():
        return True
    peculiar = sum(fields.any_of(name) is not None for name in _SLURM_ONLY)
    if _foreign(schema):
        return bool(job) and peculiar >= 3 and len(_foreign(schema)) <= peculiar
    return peculiar + bool(job) >= 2 and fields.first(*_CPUS, *_NODES, "ReqMem") is not None


def described(schema: Schema, name: str, declared: bool, notes: list[str]) -> Schema:
    """With its format, if the table is sacct's. Otherwise as it is."""
    fields = _Fields(schema)
    if not _is_sacct(schema, fields):
        if not declared:
            return schema
        if not fields.any_of(*_SLURM_ONLY):
            raise InputError(
                f"{name} is not of the format sacct, as it has none of its fields. Save "
                "`sacct -P --format=JobID,Submit,Start,End,Timelimit,AllocTRES`, with the header."
            )
    if others := [each for each in _foreign(schema) if schema.kind(each) == "number"]:
        notes.append(f"No field of sacct, and so no resource by default: {', '.join(others[:16])}.")
    kinds = list(schema.kinds)
    for length in filter(None, map(fields.any_of, _LENGTHS)):
        if fields.cells(length).str.contains(r"^\d").any():
            kinds[schema.positions[length]] = "number"
    schema = replace(schema, kinds=kinds)
    fields = _Fields(schema)
    for column in {column for column, _ in schema.pairs.values()}:
        if fields.cells(column).str.ends_with("+").any():
            notes.append(
                f"sacct cut cells of {column} short. Run it with --parsable2 to keep them."
            )
    time, from_seconds = fields.first("Submit", "Eligible", "Start"), ""
    if time:  # a spreadsheet or pandas may have saved the times as numbers, in a unit of its own
        unit = times.seconds_in_a_unit(times.as_numbers(fields.cells(time))) or 1.0
        from_seconds = "" if unit == 1 else f" / {unit:g}" if unit > 1 else f" * {1 / unit:g}"
    format = replace(
        FORMATS[NAME],
        time=time or "Submit",
        duration=_duration(fields, from_seconds),
        estimate=_estimate(fields, from_seconds, notes),
        resources=_resources(fields, notes),
        where=_ran(fields),
        is_a_request=_no_steps(fields, notes),
    )
    return replace(schema, format=format)


def _no_steps(fields: _Fields, notes: list[str]) -> dict[str, tuple[str, str]]:
    if not (job := fields.any_of("JobID", "JobIDRaw")):
        notes.append("Without JobID, a job's steps count as jobs. Run sacct with --allocations.")
        return {}
    ids, condition = fields.cells(job), f"{quoted(job)} NOT LIKE '%.%'"
    if ids.str.contains(r"\.\d+$").all():  # saved as floats, so that job 7 reads like its step 0
        condition = f"{quoted(job)} LIKE '%.0'"
    if ids.is_duplicated().any():
        notes.append(
            f"Some values of {job} repeat, and count as jobs each time. If they are steps whose "
            "numbers were lost in saving, run sacct with --allocations."
        )
    return {"a step of a job": (job, condition)}


def _ran(fields: _Fields) -> dict[str, str]:
    where = {}
    if start := fields.first("Start"):
        where["it never started"] = f"{quoted(start)} IS NOT NULL"
    elif (cpus := fields.any_of("AllocTRES")) and fields.first("AllocTRES_cpu"):
        where["it never started"] = f"{quoted(cpus)} IS NOT NULL"
    if end := fields.first("End"):
        where["it had not ended"] = f"{quoted(end)} IS NOT NULL"
    elif state := fields.any_of("State"):
        where["it had not ended"] = f"COALESCE({quoted(state)}, '') NOT IN ('RUNNING', 'PENDING')"
    return where


def _duration(fields: _Fields, from_seconds: str) -> str:
    if elapsed := fields.first("Elapsed", "ElapsedRaw"):
        return quoted(elapsed) + from_seconds
    start, end = fields.first("Start"), fields.first("End")
    return f"{quoted(end)} - {quoted(start)}" if start and end else ""


def _estimate(fields: _Fields, from_seconds: str, notes: list[str]) -> str | None:
    """A job without a limit is taken to have the longest, which tells nothing of its duration."""
    if not (limit := fields.first("Timelimit", "TimelimitRaw")):
        if fields.any_of("Timelimit", "TimelimitRaw"):
            notes.append("No job has a time limit, so policies see the true durations.")
        return None
    longest = numbers.parse(fields.cells(limit), True, lambda _: ".").max()
    known = f"COALESCE({quoted(limit)}, {longest:.15g})"  # type: ignore[str-bytes-safe]
    return known + (" * 60" if simplified(limit).endswith("raw") else "") + from_seconds


def _resources(fields: _Fields, notes: list[str]) -> dict[str, str]:
    """`cpu` in CPUs, or else `nodes`; `mem` in GiB; and `gpu` in cards."""
    cpus, nodes = fields.first(*_CPUS), fields.first(*_NODES)
    resources = {"cpu": quoted(cpus)} if cpus else {"nodes": quoted(nodes)} if nodes else {}
    if memory := fields.first("AllocTRES_mem", "ReqTRES_mem", "ReqMem"):
        cells = fields.cells(memory)
        resources["mem"] = (
            f"{quoted(memory)} / POWER(2, {30 if units.have_units(cells).any() else 10})"
        )
        if units.are_for_each(cells).any():
            counts = {"c": cpus, "n": nodes}
            cases = (
                f"WHEN {quoted(memory)} LIKE '%{letter}' THEN {quoted(count) if count else 1}"
                for letter, count in counts.items()
            )
            resources["mem"] += f" * CASE {' '.join(cases)} ELSE 1 END"
            if any(not counts[each] and cells.str.ends_with(each).any() for each in counts):
                notes.append(f"{memory} is for each CPU or node, and a job is taken to have one.")
    gpus = fields.first("AllocTRES_gres_gpu", "ReqTRES_gres_gpu")
    if gpus and (fields.cells(gpus) != "0").any():
        resources["gpu"] = quoted(gpus)
    return resources or {"jobs": "1"}
