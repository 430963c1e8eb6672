"""A first experiment for any table, as a file that explains itself."""

import json
import os
import re
import textwrap
import tomllib
from pathlib import Path
from typing import NamedTuple

from policies.helpers.errors import InputError, suggest
from replay.sweeps import invented
from replay.sweeps.amounts import resource
from replay.sweeps.experiment import BUILT_IN, TraceExperiment
from replay.traces.expressions import quoted
from replay.traces.gateways import Gateway, gateway_of
from replay.traces.guessing import USED, is_money, survey
from replay.traces.settings import TraceSettings
from replay.traces.source import Notify, silent
from replay.traces.summary import TraceSummary

_WINDOW = 5000
_LONG_WINDOW = 100_000  # under capacity, where a run should outlast many stays
_SCHEDULERS = ["easy", "fair-share", "wfp", "adaptive-queue"]
_NO_GROUP = '# group = "COLUMN"  # report on each user or kind of request'
INVENTED = "Its rewards, limits and configurations are invented: put in your own."


def _text(value: str) -> str:
    """As a TOML string: a literal one where that reads better."""
    literal = '"' in value and "'" not in value and value.isprintable()
    return f"'{value}'" if literal else json.dumps(value, ensure_ascii=False)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)


def _comment(text: str) -> str:
    """It may quote the trace, whose text must not end the comment."""
    printable = "".join(each if each.isprintable() else " " for each in text)
    return "\n#   ".join(textwrap.wrap(printable, 90))


class Draft(NamedTuple):
    text: str
    summary: TraceSummary
    advice: list[str]  # for whoever asked for it


def capacities(flags: list[str]) -> dict[str, float]:
    """Of --capacity."""
    found = {}
    for item in (each for flag in flags for each in re.split(r",(?=[^,]*=)", flag)):
        name, _, amount = (part.strip() for part in item.partition("="))
        if not (name and re.fullmatch(r"\d[\d_]*\.?\d*([eE]\+?\d\d?)?", amount) and float(amount)):
            raise InputError(f"--capacity '{item}' isn't NAME=N with N > 0. Write it like gpu=512.")
        found[name] = float(amount)
    return found


def _seen_from(folder: Path, trace: str) -> Path:
    if (path := Path(trace).expanduser()).is_absolute():
        return path
    return Path(os.path.relpath(path.absolute().parent.resolve() / path.name, folder.resolve()))


def copied(name: str, trace: str | None, folder: Path) -> str:
    """A built-in experiment, as a file in `folder`. Its results go by that file's name."""
    if name.lower() not in BUILT_IN:
        raise InputError(f"--from: '{name}' is no built-in experiment. {suggest(name, BUILT_IN)}")
    text = re.sub(r"(?m)^name = .*\n(?=description)", "", BUILT_IN[name.lower()].read_text())
    if trace is None:
        return text
    if "\n[trace]\n" not in text:
        raise InputError(f"{name} is synthetic, and takes no trace. Leave that out.")
    return text.replace(
        "\n[trace]\n", f"\n[trace]\npath = {_text(str(_seen_from(folder, trace)))}\n"
    )


def draft(trace: str, folder: Path, given: dict[str, float], notify: Notify = silent) -> Draft:
    """An experiment file in `folder` that runs on `trace` as it is.

    If the cluster's size is `given`, or the log states it, the experiment has a queue.
    """
    settings, summary = survey(trace, assume=True, notify=notify)
    path = _seen_from(folder, trace)
    name = re.sub(r"[^\w -]+", "", path.name.partition(".")[0])[:60].strip() or "trace"
    if given and not settings.duration:
        raise InputError(
            f"--capacity needs each job's time and duration, and none was found in {trace}. Run "
            "`spucb init` without it, and add those, [capacity] and [queue] to the file."
        )
    resources = list(summary.resources)
    known = {resources[resource("--capacity", n, resources)]: each for n, each in given.items()}
    if settings.duration and (known or summary.capacities):
        return _with_a_queue(name, path, settings, summary, summary.capacities | known)
    if gateway := gateway_of(settings):
        return _of_a_gateway(name, path, gateway, summary)
    return _with_rewards(name, path, settings, summary)


def _doubts(summary: TraceSummary) -> list[str]:
    return [f"# CHECK: {_comment(doubt)}" for doubt in summary.doubts]


def _with_a_queue(
    name: str, path: Path, settings: TraceSettings, summary: TraceSummary, known: dict[str, float]
) -> Draft:
    heading = [
        "# Run this with `spucb run FILE`. The log's jobs wait for the cluster below, under each",
        "# scheduler. Ask what if with --set, as in --set 'trace.speedup=[1,1.3]'.",
        f"name = {_text(name)}",
        "seeds = 1  # nothing here is random",
        f"policies = {json.dumps(_SCHEDULERS)}  # see `spucb list`",
    ]
    wait, owner = summary.logged_wait, summary.owner
    own = [
        f"wait = {_text(wait)}  # the log's own" if wait else '# wait = "COLUMN"  # none was found',
        f"group = {_text(owner)}  # whose job it is" if owner else _NO_GROUP,
    ]
    parts = [
        heading,
        _doubts(summary),
        _trace(path, settings, known, own),
        [
            "[capacity]  # Each resource needs one.",
            *(f"{_key(n)} = {x:.15g}" for n, x in known.items()),
        ],
        ["[queue]", '# patience = "3600"  # a job leaves after waiting so long'],
    ]
    sizes = ", ".join(f"{amount:,.15g} {each}" for each, amount in known.items())
    advice = [f"It is a capacity experiment with a queue, on {sizes}.", _on_estimates(settings)]
    if others := [each for each in summary.resources if each not in known]:
        advice.append(f"Left out, for want of a --capacity: {', '.join(others)}.")
    return Draft(_joined(parts), summary, advice)


def _of_a_gateway(name: str, path: Path, gateway: Gateway, summary: TraceSummary) -> Draft:
    heading = [
        "# Run this with `spucb run FILE`. Each row has the outcome of the model that served it.",
        "# The others' are drawn from rows of the same class, which is fair only if your router",
        "# chose by that class and by chance alone.",
        f"name = {_text(name)}",
        'seeds = "1-20"  # each resamples the log',
        *(['horizon = 100_000  # requests in a run, or "all"'] * (summary.kept > 2 * _LONG_WINDOW)),
        "rho = [0.25, 0.5, 1.0]  # factors on the budget",
        'policies = ["adaptive", "dual-descent", "random", "oracle"]  # see `spucb list`',
    ]
    context = gateway.context
    own = [
        f"served_by = {_text(gateway.served_by)}  # names a configuration below",
        f"context = {_text(context)}  # CHECK: the class, known before routing"
        if context
        else '# context = "COLUMN"  # the class, known before routing; none was found',
        "delay = 0  # outcomes are known only after serving, this many requests later",
    ]
    spent = (f"per_period.{_key(n)} = {mean:.4g}" for n, mean in gateway.means.items() if mean)
    parts = [
        heading,
        _doubts(summary),
        _trace(path, gateway.settings, gateway.means, own),
        ["[budget]  # What the log spent on a request.", *spent],
    ]
    for model, largest in gateway.largest.items():
        quotes = (f"quote.use.{_key(n)} = {x!r}  # its largest bill" for n, x in largest.items())
        reward = f"reward = {_text(gateway.reward)}"
        parts.append(["[[configuration]]", f"name = {_text(model)}", reward, *quotes])
    advice = (
        f"It replays a log of {len(gateway.largest)} models, with only the outcome of the one that "
        f"served each row (served_by = {gateway.served_by}). The reward is {gateway.reward}."
    )
    return Draft(_joined(parts), summary, [advice])


def _on_estimates(settings: TraceSettings) -> str:
    if settings.estimate:
        return f"Policies are told its estimate: {settings.estimate}"
    return "No estimate was found, so policies are told the true durations."


def _with_rewards(name: str, path: Path, settings: TraceSettings, summary: TraceSummary) -> Draft:
    means = {name: each["mean"] for name, each in summary.resources.items() if each["mean"] > 0}
    chosen = dict(list(means.items())[:USED]) or dict.fromkeys(summary.resources, 1.0)
    parts = [
        _sweep(name, settings, summary),
        _doubts(summary),
        _trace(path, settings, chosen, [_NO_GROUP]),
        _configurations(chosen, bool(settings.duration)),
        _limits(chosen, settings, summary) if settings.duration else _budget(chosen),
    ]
    marked = invented.mark(TraceExperiment.model_validate(tomllib.loads(_joined(parts))))
    parts[0] += [
        "# By this, results say which rewards, limits and configurations are still invented.",
        f'invented = "{marked}"',
    ]
    advice = [INVENTED]
    if settings.duration:
        advice += [
            "It has a duration, so this is a capacity experiment: a request gives back what it "
            "held when it ends. To see how long jobs wait, give the cluster's size, as in "
            f"--capacity {next(iter(chosen))}=N.",
            _on_estimates(settings),
        ]
    return Draft(_joined(parts), summary, advice)


def _joined(parts: list[list[str]]) -> str:
    return "\n\n".join("\n".join(lines) for lines in parts if lines) + "\n"


def _sweep(name: str, settings: TraceSettings, summary: TraceSummary) -> list[str]:
    window = _LONG_WINDOW if settings.duration else _WINDOW
    horizon = window if summary.kept >= 2 * window else '"all"'
    rivals = (
        ["first-come", "exponential"] if settings.duration else ["sp-ucb-olp:alpha=0.01", "random"]
    )
    return [
        "# Run this with `spucb run FILE`. For each row of the trace, a policy picks one of the",
        "# configurations below, sees the request's reward and use, and admits or rejects it.",
        "# Policies are compared by their CR: the share of the best plan's reward that they earn.",
        f"name = {_text(name)}",
        f'horizon = {horizon}  # requests in a run: a number, a list, or "all"',
        f'seeds = "1-{3 if settings.duration else 10}"  # a run for each, with its own noise',
        f"rho = [0.5, 1.0{', 2.0' if settings.duration else ''}]  # factors on every limit",
        f"policies = {json.dumps(['adaptive', *rivals, 'oracle'])}  # see `spucb list`",
    ]


def _trace(
    path: Path, settings: TraceSettings, chosen: dict[str, float], own: list[str]
) -> list[str]:
    lines = [
        "[trace]  # Expressions are SQL over one row: arithmetic, LEAST, COALESCE, CASE WHEN, ...",
        f"path = {_text(str(path))}  # relative to this file",
    ]
    if settings.format:
        lines.append(
            f'format = "{settings.format}"  # supplies column names, the time and a filter'
        )
    elif settings.time:
        lines.append(f"time = {_text(settings.time)}  # a guess; without it, file order holds")
    else:
        lines.append('# time = "COLUMN"  # none was found, so file order holds')
    if isinstance(duration := settings.duration, str):
        lines.append(f"duration = {_text(duration)}  # CHECK: in time's units; for dates, seconds")
    else:
        lines.append('# duration = "end - start"  # with a time, makes resources come back')
    if estimate := settings.estimate:
        lines.append(f"estimate = {_text(estimate)}  # what policies are told of the duration")
    elif duration:
        lines.append('# estimate = "COLUMN"  # none was found, so policies see true durations')
    for key in ("decimal", "dates"):
        if value := getattr(settings, key):
            lines.append(f'{key} = "{value}"  # CHECK: the trace leaves this open')
    expressions = settings.named_resources()
    if settings.where:
        lines += [f"where.{_key(why)} = {_text(text)}" for why, text in settings.where.items()]
    else:
        condition = f"{expressions[next(iter(chosen))]} > 0"
        lines.append(f"# where = {_text(condition)}  # keep only these rows")
    lines += [
        "# start = 1000  # skip this many kept rows",
        '# window = "disjoint"  # each seed replays another stretch of the trace, not the first',
        *own,
        "",
        "[trace.resources]  # What a request uses. Remove any that is no resource, here and below.",
    ]
    for name, text in expressions.items():
        lines.append(f"{'' if name in chosen else '# '}{_key(name)} = {_text(text)}")
    return lines


def _configurations(means: dict[str, float], timed: bool) -> list[str]:
    def reward(shares: list[float]) -> str:
        pairs = zip(means.items(), shares, strict=False)
        return _text(" + ".join(f"{quoted(n)} * {share / mean:.3g}" for (n, mean), share in pairs))

    first = next(iter(means))
    return [
        "# A configuration is a way to serve a request. These are invented, so that the file runs:",
        "# put in your own. A reward may use the resources and the trace's columns.",
        "[[configuration]]",
        'name = "standard"',
        f"reward = {reward([1.0] * USED)}",
        "noise = 0.1  # sd of Gaussian noise on the reward",
        "",
        "[[configuration]]",
        'name = "lean"',
        f"reward = {reward([0.7] + [0.9] * USED)}",
        "noise = 0.1",
        f"use.{_key(first)} = {_text(f'0.6 * {quoted(first)}')}  # if not the trace's",
        *(['duration = "1.2 * duration"  # likewise'] if timed else []),
    ]


def _limits(means: dict[str, float], settings: TraceSettings, summary: TraceSummary) -> list[str]:
    """About half the load, but with room for the largest requests."""
    assert summary.bulk and summary.duration
    present = summary.kept * summary.duration["mean"] / (summary.bulk.end - summary.bulk.start)
    lines = ["[capacity]  # What you have, which is given back."]
    expressions = settings.named_resources()
    money = {name: mean for name, mean in means.items() if is_money(expressions[name])}
    for name, mean in means.items():
        amount = max(mean * present / 2, 2.5 * summary.resources[name]["max"]) or 1.0
        if name not in money:
            lines.append(f"{_key(name)} = {float(f'{amount:.2g}'):g}  # invented")
    if money:
        halves = ", ".join(f"{_key(name)} = {mean / 2:.3g}" for name, mean in money.items())
        lines += ["", "[budget]  # What is used up.", f"per_period = {{ {halves} }}  # invented"]
    return lines


def _budget(means: dict[str, float]) -> list[str]:
    first, mean = next(iter(means.items()))
    return [
        "# [budget]  # What may be used up: per_period or in total. Without it: half the mean use.",
        f"# per_period = {{ {_key(first)} = {mean / 2:.3g} }}",
    ]
