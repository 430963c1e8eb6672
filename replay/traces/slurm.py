"""Slurm's `sacct`. It prints whichever fields were asked for, so its `Format` follows the file."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain

import polars as pl

from policies.helpers.errors import InputError
from replay.traces import times
from replay.traces.expressions import AS_TEXT, quoted
from replay.traces.formats import FORMATS
from replay.traces.reading import numbers, pairs, units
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
_OF_JOBS_ONLY = ("Partition", "User", "UID", "Group", "QOS", "Timelimit", "TimelimitRaw")
_GPUS = ("AllocTRES_gres_gpu", "AllocGRES_gres_gpu", "ReqTRES_gres_gpu", "ReqGRES_gres_gpu")
_CPUS = ("AllocCPUS", "NCPUS", "AllocTRES_cpu", "ReqCPUS", "ReqTRES_cpu")
_NODES = ("AllocNodes", "NNodes", "AllocTRES_node", "ReqNodes", "ReqTRES_node")

Cells = Callable[[str], Iterator[pl.Series]]  # all of a column, in blocks


class _Fields:
    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._finder = Finder(schema.positions)

    def first(self, *names: str) -> str | None:
        """The file's spelling of the first that has numbers or dates, and if possible all."""
        found = filter(None, map(self._finder.find, names))
        usable = [name for name in found if self._schema.kind(name) in ("number", "date")]
        whole = (n for n in usable if n not in self._schema.pairs or not self.is_cut(n))
        return next(whole, usable[0] if usable else None)

    def is_cut(self, name: str) -> bool:
        return self.cells(self._schema.source_column(name)).str.ends_with(pairs.CUT).any()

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
        return (
            bool(job) and peculiar >= 3 and (len(_foreign(schema)) <= peculiar or _is_json(fields))
        )
    amounts = fields.first(*_CPUS, *_NODES, "ReqMem") or fields.any_of("AllocTRES", "ReqTRES")
    return peculiar + bool(job) >= 2 and amounts is not None


def _is_json(fields: _Fields) -> bool:
    """Whether it is `sacct --json`, whose many keys stand beside the fields made of them."""
    return fields.any_of("time_submission") is not None


def described(schema: Schema, name: str, declared: bool, notes: list[str], cells: Cells) -> Schema:
    """With its format, if the table is sacct's. Otherwise as it is."""
    fields = _Fields(schema)
    if not _is_sacct(schema, fields):
        if not declared:
            return schema
        if not fields.any_of(*_SLURM_ONLY):
            raise InputError(
                f"{name} is not of the format sacct, as it has none of its fields. Save "
                "`sacct -P --format=JobID,Submit,Start,End,Elapsed,Timelimit,AllocTRES`, with the "
                "header."
            )
    others = [each for each in _foreign(schema) if schema.kind(each) == "number"]
    if others and not _is_json(fields):
        notes.append(f"No field of sacct, and so no resource by default: {', '.join(others[:16])}.")
    kinds = list(schema.kinds)
    for length in filter(None, map(fields.any_of, _LENGTHS)):
        if fields.cells(length).str.contains(r"^\d").any():
            kinds[schema.positions[length]] = "number"
    schema = replace(schema, kinds=kinds)
    fields = _Fields(schema)
    for column in filter(None, map(fields.any_of, ("JobID", "AllocGRES", "ReqGRES", *_SLURM_ONLY))):
        if fields.is_cut(column):
            notes.append(f"sacct cut cells of {column} short. Run it with -P to keep them whole.")
    time, from_seconds = fields.first("Submit", "Eligible", "Start"), ""
    if time:  # a spreadsheet or pandas may have saved the times as numbers, in a unit of its own
        unit = times.seconds_in_a_unit(times.as_numbers(fields.cells(time))) or 1.0
        from_seconds = "" if unit == 1 else f" / {unit:g}" if unit > 1 else f" * {1 / unit:g}"
    start, owner = (
        fields.first("Start"),
        fields.any_of("User", "UID", "Account", "Group", "Partition"),
    )
    format = replace(
        FORMATS[NAME],
        time=time or "Submit",
        duration=_duration(fields, from_seconds),
        estimate=_estimate(fields, from_seconds, notes),
        resources=_memory_and_processors(fields, notes, cells) | _gpus(schema, fields, cells)
        or {"jobs": "1"},
        wait=f"{quoted(start)} - {quoted(time)}" if time and start and start != time else None,
        owner=quoted(owner) if owner else None,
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
    # An aligned column may have no room for a step's name, and then what a step lacks shows it.
    if lacked := fields.any_of(*_OF_JOBS_ONLY):
        condition += f" AND ({quoted(job)} NOT LIKE '%+' OR {quoted(AS_TEXT + lacked)} IS NOT NULL)"
        ids = ids.filter(~ids.str.ends_with(pairs.CUT))
    if ids.is_duplicated().any():
        notes.append(
            f"Some values of {job} repeat, and count once for each run, as a requeued job should. "
            "If they are steps whose names were lost, run sacct with --allocations."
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
    if not (limit := fields.first("TimelimitRaw", "Timelimit")):
        if fields.any_of("Timelimit", "TimelimitRaw"):
            notes.append("No job has a time limit, so policies see the true durations.")
        return None
    longest = numbers.parse(fields.cells(limit), True, lambda _: ".").max()
    known = f"COALESCE({quoted(limit)}, {longest:.15g})"  # type: ignore[str-bytes-safe]
    return known + (" * 60" if simplified(limit).endswith("raw") else "") + from_seconds


def _memory_and_processors(fields: _Fields, notes: list[str], cells: Cells) -> dict[str, str]:
    """`cpu` in CPUs, or else `nodes`; and `mem` in GiB."""
    cpus, nodes = fields.first(*_CPUS), fields.first(*_NODES)
    resources = {"cpu": quoted(cpus)} if cpus else {"nodes": quoted(nodes)} if nodes else {}
    if memory := fields.first("AllocTRES_mem", "ReqTRES_mem", "ReqMem"):
        sizes = fields.cells(memory)
        if simplified(memory) == "reqmem":  # whose spelling may change late in the file
            sizes = pl.concat(each.cast(pl.String).drop_nulls().unique() for each in cells(memory))
        power = 30 if units.have_units(sizes).any() else 10
        resources["mem"] = f"{quoted(memory)} / POWER(2, {power})"
        if units.are_for_each(sizes).any():
            counts = {"c": cpus, "n": nodes}
            cases = (
                f"WHEN {quoted(memory)} LIKE '%{letter}' THEN {quoted(count) if count else 1}"
                for letter, count in counts.items()
            )
            resources["mem"] += f" * CASE {' '.join(cases)} ELSE 1 END"
            if any(not counts[each] and sizes.str.ends_with(each).any() for each in counts):
                notes.append(f"{memory} is for each CPU or node, and a job is taken to have one.")
    return resources


def _gpus(schema: Schema, fields: _Fields, cells: Cells) -> dict[str, str]:
    """`gpu` in cards, if any job of the whole trace has one."""
    found = [name for name in map(fields.any_of, _GPUS) if name]
    for name in sorted(found, key=fields.is_cut):
        blocks: Iterable[pl.Series] = [fields.cells(name)]
        if name in schema.pairs:
            column, key = schema.pairs[name]
            later = (pairs.values_of(each.unique(), column, key) for each in cells(column))
            blocks = chain(blocks, later)
        if any((each != "0").any() for each in blocks):
            return {"gpu": quoted(name)}
    return {}
