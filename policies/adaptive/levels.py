"""By what factor each configuration's history fits the run, block by block."""

import numpy as np

from policies.adaptive.blocks import GROUPS
from policies.helpers.arrays import Floats
from policies.helpers.compiled import compiled, inlined

OFF = 2.5  # standard errors, past which the history's level is taken to be wrong
_STEP = 5.0  # more for a step, which is looked for at every block
_SHORTEST = 3  # blocks on each side of a step
_NOTICEABLE = 1e-3  # of the level; smaller steps are ignored, however certain


def fitted(seen: Floats, expected: Floats) -> tuple[Floats, float]:
    """Both are (K, BLOCKS). Returns today's factors (K, 1), and the squared relative error that
    is left beyond noise.

    A configuration that was hardly tried is scaled like the others were at first. A step is taken
    to be a configuration's own, so that one which has got worse gives way.
    """
    stepped = _after_steps(seen, np.ascontiguousarray(expected))
    is_first = np.isnan(stepped)
    own, its = seen * is_first, expected * is_first
    common = _factor(own.sum(axis=0), its.sum(axis=0))
    first = np.full(len(seen), common)
    if len(seen) > 1:
        first *= [*map(_factor, own, common * its)]
    factors = np.where(is_first, first[:, None], stepped)
    scaled = (factors * expected).sum(axis=0)
    if not (scaled > 0).all():
        return factors[:, -1:], 0.0
    errors = ((seen.sum(axis=0) - scaled) / scaled.mean()).reshape(GROUPS, -1)
    noise = errors.var(axis=1, ddof=1).mean() / errors.shape[1]
    return factors[:, -1:], max(0.0, (errors.mean(axis=1) ** 2).mean() - 2 * noise)


def _factor(seen: Floats, expected: Floats) -> float:
    """The ratio of seen to expected, shrunk toward 1. It is 1 unless they clearly differ."""
    (tried,) = expected.nonzero()
    groups = min(len(tried), GROUPS)
    if groups < GROUPS // 2 or not seen[tried].sum() > 0:
        return 1.0
    starts = np.arange(groups) * len(tried) // groups
    seen, expected = (np.add.reduceat(each[tried], starts) for each in (seen, expected))
    ratio = seen.sum() / expected.sum()
    variance = ((seen - ratio * expected) ** 2).sum() / seen.sum() ** 2 * groups / (groups - 1)
    squared = np.log(ratio) ** 2
    return float(ratio ** (1 - variance / squared)) if squared > OFF**2 * variance else 1.0


@compiled
def _after_steps(seen: Floats, expected: Floats) -> Floats:
    """(K, BLOCKS) the ratio of seen to expected since the latest step; NaN before the first."""
    ratios, sums = np.full(seen.shape, np.nan), np.zeros((seen.shape[1] + 1, 4))
    for k in range(len(seen)):
        for block in range(seen.shape[1] - 1, -1, -1):
            own, its = seen[k, block], expected[k, block]
            added = (1.0, own, its, own**2 / its) if its > 0.0 else (0.0, 0.0, 0.0, 0.0)
            for column in range(4):
                sums[block, column] = sums[block + 1, column] + added[column]
        at = _clearest_step(sums, 0)
        while at:
            ratios[k, at:] = sums[at, 1] / sums[at, 2]
            at = _clearest_step(sums, at)
    return ratios


@inlined
def _clearest_step(sums: Floats, first: int) -> int:
    """Its block after `first`, or 0. A row of `sums` is over the blocks from that one on: how many
    have samples, what was seen, what was expected, and the square of the one over the other.

    The scatter of the blocks' ratios measures the noise, so a burst is no step.
    """
    found, best = 0, _STEP**2
    for at in range(first + 1, len(sums)):
        later, earlier = sums[at, 0], sums[first, 0] - sums[at, 0]
        if min(earlier, later) >= _SHORTEST and later > sums[at + 1, 0]:
            weight = sums[first, 2] - sums[at, 2]
            old, new = (sums[first, 1] - sums[at, 1]) / weight, sums[at, 1] / sums[at, 2]
            before = (sums[first, 3] - sums[at, 3]) / old**2 - weight if old > 0.0 else 0.0
            after = sums[at, 3] / new**2 - sums[at, 2] if new > 0.0 else 0.0
            noise = max((before + after) / (earlier + later - 2), after / (later - 1))
            variance = max(noise * (1 / weight + 1 / sums[at, 2]), _NOTICEABLE**2)
            score = (new - old) ** 2 / (variance * max(old, new) ** 2)
            if score > best:
                found, best = at, score
    return found
