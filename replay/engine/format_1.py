"""Going on from a Controller of format 1, which kept its state by position in packed arrays."""

from typing import Any

import numpy as np

from policies.base import Policy, Rule
from policies.dual_descent import DualDescent
from policies.helpers.arrays import Integers
from replay.engine import format_2, orders, snapshots
from replay.engine.run import Run, Terms
from replay.engine.tickets import TicketBook


def _spread(size: int, period: int) -> Integers:
    """When each sample arrived was not kept, so they are taken to have come evenly."""
    return np.arange(size) * period // max(size, 1)


def snapshot(old: dict[str, Any], seed: int, solves: int, due: bool) -> snapshots.Snapshot:
    period, horizon, accepted, until, admit, evenly = old["clock"][:6].tolist()
    counts, until_counts = old["tallies"]
    budget, used, reward = old["accounts"][:3]
    descent = old["descent"]  # empty but for dual-descent

    run = Run(Rule(), Terms(len(counts), budget, np.zeros(len(budget), bool), horizon, seed))
    run.totals["period"] = period
    run.totals["accepted"] = accepted
    run.totals["reward"] = reward[0]
    run.accounts.counts[:] = counts
    run.accounts.used[:] = used
    run.plan["until"] = until
    run.plan["admit"] = orders.AS_THE_RULE_SAYS if descent.size else admit
    run.plan["evenly"] = evenly
    run.plan["over"] = due
    run.orders.mixture[:] = old["mixture"]
    run.orders.price[:] = old["price"]
    run.orders.until_counts[:] = until_counts
    run.near[:] = old["near"]
    run.view.solves = solves
    edges = np.cumsum([1, len(budget), len(budget), len(counts)])
    columns = np.split(old["curve"], edges, axis=1)
    for name, part in zip(("reward", "used", "price", "mixture", "counts"), columns, strict=True):
        getattr(run.curves, name).flat = part

    saved = snapshots.take(run)
    if "sizes" in old:  # a pickle has them in its view
        saved["samples/sizes"] = old["sizes"]
        saved["samples/values"] = old["samples"]
        saved["samples/periods"] = np.hstack([_spread(size, period) for size in old["sizes"]])
    if descent.size:
        saved["rule/all_rewards"] = descent[-2, :1]
        saved["rule/all_uses"] = descent[-2, 1:]
        saved["rule/wanted_rewards"] = descent[:-2, 0]
        saved["rule/wanted_uses"] = descent[:-2, 1:]
    return format_2.upgraded(saved)


def unpickled(old: Any) -> Run:
    """`old` is a `replay.engine.Run`."""
    due = old.due or isinstance(old.policy, Policy)
    saved = snapshot(vars(old), old.view.seed, old.solves, due)
    if isinstance(old.policy, DualDescent):  # its state was the engine's
        return snapshots.restore(saved, old.policy)
    samples = old.view.samples
    samples.periods = np.zeros((len(samples.sizes), samples.values.shape[3]), np.int64)
    for k, size in enumerate(samples.sizes):
        samples.periods[k, :size] = _spread(size, old.view.period)
    return snapshots.restore_pickled(saved, old.policy, old.view, Rule())


def tickets(run: Run, selected: bool) -> TicketBook:
    """There were none, but a request may have been selected. A `Policy` kept it as its mixture."""
    book = TicketBook(opened=run.view.period)
    if selected:
        by_policy = isinstance(run.policy, Policy)
        k = int(run.view.mixture.argmax()) if by_policy else run.choose(book.opened)
        run.accounts.pending[k] = 1
        book.selected = book.issue(k, None).number
    return book
