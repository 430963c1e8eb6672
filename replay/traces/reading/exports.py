"""The records of schedulers' own exports: `sacct --json`, and the accounting log of PBS."""

import re
from typing import Any

PBS_EVENT = re.compile(r"(\d\d/\d\d/\d{4} \d\d:\d\d:\d\d);([A-Za-z]);([^;]*);(.*)")
PBS_PARTS = "column_1", "column_2", "column_3", "column_4"  # of an event


def pbs_job(line: str) -> dict[str, str | None] | None:
    """Only the event at a job's end has all its facts."""
    event = PBS_EVENT.match(line.strip())
    if not event or event[2] != "E":
        return None
    facts = re.findall(r'(?:^|\s)([\w.]+)=("[^"]*"|\S*)', event[4])
    return dict(zip(PBS_PARTS, event.groups(), strict=True)) | {"job": event[3]} | dict(facts)


def sacct_fields(record: dict[str, Any]) -> dict[str, str | None]:
    """If it is a job of `sacct --json`, its fields as sacct's text has them. Numbers are text."""
    times, resources = record.get("time"), record.get("tres")
    if not (isinstance(times, dict) and isinstance(resources, dict) and "submission" in times):
        return {}
    allocated = resources.get("allocated")
    amounts = map(_amount, allocated if isinstance(allocated, list) else [])
    return {
        "Submit": _positive(times["submission"]),
        "Start": _positive(times.get("start")),
        "End": _positive(times.get("end")),
        "ElapsedRaw": _positive(times.get("elapsed")) or "0",
        "TimelimitRaw": _positive(times.get("limit")) or "UNLIMITED",
        "AllocTRES": ",".join(amounts) or None,
    }


def _positive(value: Any) -> str | None:
    """Slurm writes no value as 0, as nearly 2^32, or as an object that says so."""
    if isinstance(value, dict):
        value = value.get("number") if value.get("set") and not value.get("infinite") else None
    try:
        return value if 0 < float(value) < 2**32 - 2 else None
    except (TypeError, ValueError):
        return None


def _amount(resource: dict[str, Any]) -> str:
    key = "/".join(filter(None, [resource.get("type"), resource.get("name")]))
    return f"{key}={resource.get('count')}{'M' if key == 'mem' else ''}"
