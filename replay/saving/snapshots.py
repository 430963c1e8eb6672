"""A Controller as plain data, and the one way back.

A snapshot has `facts`, which JSON can hold, and `arrays`, by name. Neither names a class, so the
engine's may change. A number that a snapshot lacks keeps the value that a new run has. Only a
user's policy is kept as an object, as `policy`, with its `view` and its `rule`.
"""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from policies.adaptive.voting import Voting
from policies.base import History, Rule
from policies.helpers.arrays import read_only
from policies.saddle.shells import new_shells
from replay.engine.live_run import LiveRun
from replay.engine.run import RunSetup
from replay.engine.solving import ALL
from replay.engine.tickets import TicketBook
from replay.plugins.specs import parse_spec
from replay.saving.arrays import Arrays, flattened, of_samples, refill_samples, refilled
from replay.saving.upgrades import FORMAT, reopen_selected, upgraded


def _of_a_sample(run: LiveRun) -> tuple[str, ...]:
    return ("values", "periods", "contexts") if run.view.contexts else ("values", "periods")


def _fixed_arrays(run: LiveRun) -> Arrays:
    """Those whose shapes follow from the run's setup."""
    flat = flattened("accounts", run.accounts) | flattened("plan", run.plan)
    return flat | {"near": run.screener.near}


def take(run: LiveRun, label: str | None, book: TicketBook) -> dict[str, Any]:
    """`label` is the SPEC of a built-in policy. The result shares nothing with the run."""
    view = run.view
    # `holdings` and `unsettled` are left out: live, the tickets have the stays and the quotes.
    arrays = {
        "seed": np.array(view.seed),
        "solves": np.array(view.solves),
        "seasons": np.array(view.seasons or 0),
        **_fixed_arrays(run),
        **flattened("history", view.history),
        **flattened("history/contexts", view.history_contexts),
        **flattened("replacements", run.replacements),
        **of_samples(view.samples, *_of_a_sample(run)),
    }
    for which, shells in run.screener.shells.items():
        known = shells.listed[0].max()
        filled = shells._replace(order=shells.order[:, :known], place=shells.place[:, :known])
        arrays |= flattened(f"shells/{which}", filled)
    facts: dict[str, Any] = {"format": FORMAT, "policy": label, "tickets": book.as_json()}
    facts |= {"contexts": view.contexts, "late": view.late, "until": run.until}
    snapshot: dict[str, Any] = {"facts": facts, "arrays": arrays}
    if label is None:
        snapshot |= {"policy": run.policy, "view": view, "rule": run.rule}
    if label is None and type(run.rule) is not Voting:
        return copy.deepcopy(snapshot)
    arrays |= flattened("rule", run.rule.state)
    return copy.deepcopy(snapshot, {id(run.rule.state): None})  # the rule goes without its state


def _setup(facts: dict[str, Any], saved: Arrays) -> RunSetup:
    held: NDArray[np.bool_] = saved["accounts/held"]
    history = None
    if "history/rewards" in saved:
        names = (name for name in History._fields if f"history/{name}" in saved)
        history = History(*(read_only(saved[f"history/{name}"]) for name in names))
    return RunSetup(
        configurations=len(saved["accounts/counts"]),
        limits=np.array(
            np.where(held, saved["accounts/capacity"], saved["accounts/budget"]), float
        ),
        held=held,
        horizon=saved["accounts/totals/horizon"].item(),
        seed=int(saved["seed"]),
        history=history,
        seasons=int(saved.get("seasons", 0)) or None,
        points=0,
        contexts=tuple(facts.get("contexts", ())),
        history_contexts=saved.get("history/contexts"),
        delay=0 if facts.get("late") else None,
        until=facts.get("until"),
    )


def restore(snapshot: dict[str, Any]) -> tuple[LiveRun, str | None, TicketBook]:
    """The arguments of `take`, from a snapshot of any format."""
    snapshot = upgraded(snapshot)
    facts, saved = snapshot["facts"], snapshot["arrays"]
    if facts["policy"] is not None:
        run = LiveRun(parse_spec(facts["policy"]).build(), _setup(facts, saved)).start()
        rule = run.rule
    else:
        # The policy may hold on to its view and its samples, so they stay the same objects.
        policy, view, rule = snapshot["policy"], snapshot["view"], snapshot["rule"]
        run = LiveRun(policy, _setup(facts, saved))
        view.attach(run.view)
        run.view = view
        if rule is None:  # a built-in rule that an old format kept in another way
            rule = policy if isinstance(policy, Rule) else policy.admission_rule(view)
        if snapshot["rule"] is None or type(rule) is Voting:
            rule.start(view)
    if any(name.startswith("rule/") for name in saved):
        rule.state = refilled("rule", rule.state, saved)
    for name, array in _fixed_arrays(run).items():
        array[...] = saved.get(name, array)
    refill_samples(run.view.samples, saved, *_of_a_sample(run))
    run.replacements = refilled("replacements", run.replacements, saved)
    for which in range(ALL, run.view.configurations):
        if f"shells/{which}/order" in saved:
            run.screener.shells[which] = refilled(f"shells/{which}", new_shells(1, 1), saved)
    run.view.solves = int(saved["solves"])
    run.use_rule(rule)
    run.make_room()
    book = TicketBook.from_json(facts["tickets"])
    reopen_selected(facts, run, book)
    return run, facts["policy"], book
