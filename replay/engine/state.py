"""All that the compiled loop keeps of a run."""

from typing import NamedTuple

from policies.helpers.arrays import Floats, Integers
from policies.samples import Replacements
from replay.engine.accounts import Accounts
from replay.engine.curves import Curves
from replay.engine.holdings import Holdings
from replay.engine.journal import Journal
from replay.engine.orders import Orders


class Kept(NamedTuple):
    """The arrays of the run's `Samples`."""

    values: Floats
    sizes: Integers
    periods: Integers
    replacements: Replacements


class AtHand(NamedTuple):
    """The arrays of the `Request` being decided."""

    consumption: Floats
    priced: Floats
    tag: Integers
    sample: Floats  # (1 + d,)


class Shown(NamedTuple):
    """Read-only views for the rule, so that one which writes to them doesn't compile."""

    budget: Floats
    used: Floats
    capacity: Floats
    in_use: Floats
    counts: Integers
    pending: Integers
    consumption: Floats
    priced: Floats


class State(NamedTuple):
    accounts: Accounts
    holdings: Holdings
    orders: Orders
    samples: Kept
    curves: Curves
    journal: Journal
    at_hand: AtHand
    shown: Shown
