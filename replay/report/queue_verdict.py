"""The outcome of a sweep with a queue, in plain words."""

from typing import Any

from replay.report.view import SweepView
from replay.results import presentation

_CHAOS = 0.1  # on one sample, a smaller share of a mean wait says nothing
_STARVING = 5  # times another policy's longest wait

Row = dict[str, Any]


def queue_verdict(view: SweepView) -> list[str]:
    """On the setting that the figures focus on."""
    rho, horizon = view.focus
    rows = view.summary.filter(rho=rho, horizon=horizon).drop_nulls("wait_mean")
    where = f"With {view.limits(rho, horizon)}"
    if rows.is_empty():
        return [f"{where}, no job ever starts."]
    if not rows["wait_max"].sum() and not rows["expired"].sum():
        return [f"{where}, no job waits."]
    best, *others = rows.sort("wait_mean", maintain_order=True).to_dicts()
    name = view.short[best["label"]]
    level = [view.short[row["label"]] for row in others if not _is_clearly_worse(view, row, best)]
    if level:
        named = presentation.listed([name, *level[:3]])
        sentences = [f"{where}, no policy clearly has the shortest waits: {named} are too close."]
        sentences.append(f"Under {name}, jobs wait {_waits(view, best)}.")
    else:
        lead = "wait least under" if others else "under"
        sentences = [
            f"{where}, jobs {lead} {name}{':' if others else ' wait'} {_waits(view, best)}."
        ]
    if others:
        usual = next((row for row in others if row["policy"] == "easy"), others[0])
        sentences.append(f"Under {view.short[usual['label']]}, they wait {_waits(view, usual)}.")
    if best.get("logged_wait_mean") is not None:
        sentences.append(f"As logged, they waited {_waits(view, best, 'logged_')}.")
    if best["accepted"] < max(rows["accepted"]):
        sentences.append(f"But {name} starts only {best['accepted'] / horizon:.1%} of the jobs.")
    worst, least = max([best, *others], key=lambda row: row["wait_max"]), min(rows["wait_max"])
    if worst["wait_max"] > _STARVING * least > 0:
        longest = _time(view, worst["wait_max"])
        sentences.append(f"Under {view.short[worst['label']]}, a job waits for {longest}.")
    return sentences


def _is_clearly_worse(view: SweepView, row: Row, best: Row) -> bool:
    pair = view.paired.filter(
        label=row["label"], against=best["label"], rho=row["rho"], horizon=row["horizon"]
    )
    if pair.height and pair["wait_mean_low"][0] is not None:
        return bool(pair["wait_mean_low"][0] > 0)
    return bool(row["wait_mean"] > (1 + _CHAOS) * best["wait_mean"])


def _time(view: SweepView, wait: float) -> str:
    return f"{view.unit.shown(wait)} {view.unit.name}".strip()


def _waits(view: SweepView, row: Row, prefix: str = "") -> str:
    mean, longest = (_time(view, row[f"{prefix}wait_{each}"]) for each in ("mean", "max"))
    return f"{mean} in the mean, and {longest} at the longest"
