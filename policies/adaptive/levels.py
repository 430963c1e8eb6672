"""By what factor each configuration's history fits the run, block by block."""

import numpy as np

from policies.adaptive.blocks import GROUPS, after_steps
from policies.helpers.arrays import Floats

OFF = 2.5  # standard errors, past which the history's level is taken to be wrong
_STEP = 5.0  # more for a step, which is looked for at every block


def fitted(seen: Floats, expected: Floats) -> tuple[Floats, float]:
    """Both are (K, BLOCKS). Returns today's factors (K, 1), and the squared relative error that
    is left beyond noise.

    A configuration that was hardly tried is scaled like the others were at first. A step is taken
    to be a configuration's own, so that one which has got worse gives way.
    """
    stepped = after_steps(seen, np.ascontiguousarray(expected), _STEP)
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
    if len(tried) < GROUPS or not seen[tried].sum() > 0:
        return 1.0
    starts = np.arange(GROUPS) * len(tried) // GROUPS
    seen, expected = (np.add.reduceat(each[tried], starts) for each in (seen, expected))
    ratio = seen.sum() / expected.sum()
    variance = ((seen - ratio * expected) ** 2).sum() / seen.sum() ** 2 * GROUPS / (GROUPS - 1)
    squared = np.log(ratio) ** 2
    return float(ratio ** (1 - variance / squared)) if squared > OFF**2 * variance else 1.0
