"""Bringing a Controller's snapshot of any earlier format up to today's, one format at a time.

Pickles name these, so they must stay importable, with their fields in order:

- Any Controller: `replay.controller.Controller`. A ticket or a solution: `Ticket` and `Saddle`.
- With a user's policy: `RunView`, `Bounds`, `History` and `Samples`. If that derives from a
  built-in one: `Sums`, `Seen` or `Voting`; and up to format 5, `Forecast`, `Cells` and `Quotes`.
- Format 1: `replay.engine.Run`.
- Format 2: `policies.adaptive.rehearsal`, `Regression`, `Shadows` and `Departures`.
- Format 3: `Votes`, `shadows.Clusters`, `policies.adaptive.durations.Predictor` and `Departures`.
"""

import math
import secrets
from typing import Any

import numpy as np

from policies.adaptive.rehearsal import Rehearsal
from policies.adaptive.voting import Votes
from policies.base import Policy, Rule
from policies.dual_descent import DualDescent, Sums
from policies.exponential import Seen
from policies.helpers.errors import InputError
from policies.helpers.means import sums_so_far
from replay.engine.active_plan import BY_THE_RULE
from replay.engine.live_run import LiveRun
from replay.engine.rates import memory_of
from replay.engine.tickets import Ticket, TicketBook
from replay.saving.arrays import Arrays, flattened, of_samples

FORMAT = 6

Snapshot = dict[str, Any]


def upgraded(snapshot: Snapshot) -> Snapshot:
    if "facts" not in snapshot:
        snapshot = _first_pickle(snapshot)
    found = snapshot["facts"]["format"]
    if found > FORMAT:
        raise InputError("a later release wrote it. Upgrade spucb-replay.")
    # Before format 4, a pickle had the state of a built-in rule only inside the rule.
    state = getattr(snapshot.get("rule"), "state", None)
    if found < 4 and isinstance(state, Sums | Seen | Votes):
        snapshot["arrays"] |= flattened("rule", state)
    for step in (_from_1, _from_2, _from_3, _from_4, _from_5)[found - 1 :]:
        snapshot["arrays"] = step(snapshot["arrays"], snapshot)
    return snapshot


def _first_pickle(state: dict[str, Any]) -> Snapshot:
    """Format 1 pickled the Controller's attributes. Its run has the arrays that its file had."""
    run = state["_run"]  # a `replay.engine.Run`
    facts = {"format": 1, "policy": state["_label"], "selected": state["_selected"]}
    facts |= {"seed": run.view.seed, "solves": run.solves, "due": run.due}
    samples = of_samples(run.view.samples, "values")
    arrays = vars(run) | {"sizes": samples["samples/sizes"], "samples": samples["samples/values"]}
    rule = None if isinstance(run.policy, DualDescent) else Rule()  # its state was the engine's
    return {"facts": facts, "arrays": arrays, "policy": run.policy, "view": run.view, "rule": rule}


def _from_1(old: Arrays, snapshot: Snapshot) -> Arrays:
    """Format 1 kept its numbers by position in packed arrays, and had no capacity or tickets."""
    facts, descent = snapshot["facts"], old["descent"]  # which is empty but for dual-descent
    period, horizon, accepted, until, admit, evenly = old["clock"][:6].tolist()
    counts, until_counts = old["tallies"]
    budget, used, reward = old["accounts"][:3]
    # When each sample arrived was not kept, so they are taken to have come evenly.
    periods = [np.arange(size) * period // max(size, 1) for size in old["sizes"]]
    numbers = {
        "seed": facts["seed"],
        "solves": facts["solves"],
        "horizon": horizon,
        "near": old["near"],
        "accounts/totals/period": [period],
        "accounts/totals/accepted": accepted,
        "accounts/totals/reward": reward[0],
        "accounts/counts": counts,
        "accounts/pending": np.zeros_like(counts),
        "accounts/budget": budget,
        "accounts/used": used,
        "accounts/capacity": np.full(len(budget), np.inf),
        "orders/terms/until": until,
        "orders/terms/admit": BY_THE_RULE if descent.size else admit,
        "orders/terms/evenly": evenly,
        "orders/terms/over": facts["due"],
        "orders/mixture": old["mixture"],
        "orders/price": old["price"],
        "orders/until_counts": until_counts,
        "samples/sizes": old["sizes"],
        "samples/values": old["samples"],
        "samples/periods": np.hstack(periods),
    }
    if descent.size:
        numbers["rule/all_rewards"] = descent[-2, :1]
        numbers["rule/all_uses"] = descent[-2, 1:]
        numbers["rule/wanted_rewards"] = descent[:-2, 0]
        numbers["rule/wanted_uses"] = descent[:-2, 1:]
    book = {"issuer": secrets.token_hex(8), "opened": period, "planned_at": 0, "selected": None}
    facts["tickets"] = book | {"tickets": [], "held": []}
    return {name: np.array(value) for name, value in numbers.items()}


def reopen_selected(facts: dict[str, Any], run: LiveRun, book: TicketBook) -> None:
    """Give a ticket to a request that format 1 had selected. Its configuration was not stored."""
    if facts["format"] == 1 and facts["selected"]:
        by_policy, period = isinstance(run.policy, Policy), run.view.period
        k = int(run.view.mixture.argmax()) if by_policy else run.choose(period)
        run.accounts.pending[k] = 1
        run.totals["opened"] += 1
        book.selected = book.issue(period, k, None, 0).number


def _from_2(old: Arrays, snapshot: Snapshot) -> Arrays:
    """Format 2 kept plain sums, and `adaptive` had another rule. Today's starts afresh."""
    period = int(old["accounts/totals/period"][0])
    timed = bool(np.isfinite(old["accounts/capacity"]).any())
    new = dict(old)
    if "rule/tally/seen" in old:
        new = {name: array for name, array in old.items() if not name.startswith("rule/")}
    if isinstance(snapshot.get("rule"), Rehearsal):
        snapshot["rule"] = None
    if "accounts/totals/estimates" in old:
        new["accounts/estimates"] = sums_so_far(old["accounts/totals/estimates"], period, True)
    for name in new.keys() & {"rule/all_rewards", "rule/all_uses", "rule/priced"}:
        new[name] = sums_so_far(old[name], period, timed)
    if "rule/rewards" in new:  # `exponential` now keeps gains and losses apart
        both = np.maximum(np.array([1, -1]) * old["rule/rewards"], 0.0)
        new["rule/rewards"] = sums_so_far(both, period, timed)
    return new


def _from_3(old: Arrays, snapshot: Snapshot) -> Arrays:
    """Format 3 had other names, and kept two of the run's counters with the tickets."""
    new = {}
    for name, array in old.items():
        name = name.replace("orders/terms/", "plan/control/").replace("orders/", "plan/")
        new[name.replace("/classes", "/buckets")] = array
    book = snapshot["facts"]["tickets"]
    new["accounts/held"] = np.isfinite(old["accounts/capacity"])
    new["accounts/totals/horizon"] = old["horizon"]
    new["accounts/totals/opened"] = book["opened"]
    new["plan/control/made_at"] = book["planned_at"]
    entries = {fields[0]: {"ticket": Ticket(*fields)._asdict()} for fields in book.pop("tickets")}
    for number, fields in book["held"]:  # format 2 had no tag
        stay = dict(zip(("reward", "estimate", "consumption", "tag"), fields, strict=False))
        stay["configuration"] = entries[number]["ticket"]["configuration"]
        entries[number]["stay"] = stay | {"duration": math.nan}
    book["open"] = list(entries.values())
    return new


def _from_4(old: Arrays, snapshot: Snapshot) -> Arrays:
    """Format 4 kept the requests in `adaptive`'s shadow clusters beside their heap."""
    moved = {"holders": "records", "shares": "amounts"}
    return old | {
        f"rule/clusters/departures/{new}": old[f"rule/clusters/{name}"]
        for name, new in moved.items()
        if f"rule/clusters/{name}" in old
    }


def _from_5(old: Arrays, snapshot: Snapshot) -> Arrays:
    """In format 5 a stay began with its ticket, and `until` expected the mean rate so far."""
    facts = snapshot["facts"]
    for entry in facts["tickets"]["open"]:
        entry["start"] = entry["ticket"]["time"]
    if facts.get("until") is None:
        return old
    count, first, now = (
        old[f"accounts/totals/{n}"].item() for n in ("opened", "first_time", "time")
    )
    if now > first:
        age = (now - first) / memory_of(first, facts["until"])
        count *= -math.expm1(-age) / age
    return old | {"accounts/totals/recent": np.array([count])}
