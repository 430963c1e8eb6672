"""Exact solves over more samples than memory holds, in two passes or a few more."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from policies.helpers.arrays import Floats, Integers
from policies.saddle import passes
from policies.saddle.problem import Saddle, SaddleProblem
from policies.saddle.solve import solve
from policies.samples import Samples

# Reads the stream once. Each item has the next block of every problem's samples.
Blocks = Callable[[], Iterator[Sequence[Samples]]]
# Gives every problem's samples at those places of the stream, or others that are like them.
Picker = Callable[[Integers], Sequence[Samples]]


class _Search:
    """One problem: a price to screen around, and the share of the samples to keep near it."""

    def __init__(self, subsample: Samples, size: int, budget: Floats) -> None:
        self.subsample = subsample
        self.shares = subsample.shares
        configurations = subsample.cells // len(self.shares)
        self.sizes = np.rint(subsample.share_of_row * size).astype(np.int64)
        self.budget = budget
        self.saddle = solve(SaddleProblem(self.subsample, budget))
        self.centre = self.saddle.price
        self.best = np.inf
        self.share = 6.0 * np.sqrt(len(budget) / (subsample.sizes.sum() // configurations))
        self.done = False

    def start_screening(self) -> None:
        values, sizes = self.subsample.values, self.subsample.sizes
        self.widths = passes.bands(values, sizes, self.centre, self.share)
        room = int(min(1.0, 1.5 * self.share) * self.sizes.max())
        self.small = np.zeros((*values.shape[:3], room + 1))
        self.near = np.zeros(len(sizes), np.int64)

    def screen(self, block: Samples) -> None:
        passes.screen_block(
            block.values, block.sizes, self.centre, self.widths, self.small, self.near
        )

    def solve_screened(self) -> None:
        kept = passes.rescale(self.small, self.near, self.sizes)
        small = self.subsample.like(self.small, kept)
        self.saddle = solve(SaddleProblem(small, self.budget, near=self.centre))
        self.means = np.zeros((len(kept), len(self.budget) + 1))
        del self.small

    def check(self, block: Samples) -> None:
        means = np.empty_like(self.means)
        work = passes.workspace(block.values, block.sizes)
        passes.admitted(block.values, block.sizes, self.saddle.price, work, means)
        self.means += means * (block.sizes / np.maximum(self.sizes, 1))[:, None]

    def conclude(self) -> None:
        mixture, price = self.saddle.mixture, self.saddle.price
        passes.pool(self.means, self.subsample.pieces)
        upper = passes.objective(
            self.means, self.shares, price, self.budget, np.zeros(mixture.size)
        )
        gap = abs(upper - self.saddle.value) + self.saddle.gap
        self.saddle = Saddle(mixture, price, upper, gap)
        self.done = self.saddle.certified or self.share >= 1.0
        if upper < self.best < np.inf:
            self.centre = price
        self.best = min(self.best, upper)
        self.share = 3.0 * self.share


def _joined(blocks: Sequence[Samples]) -> Samples:
    if len(blocks) == 1:
        return blocks[0]
    sizes = np.sum([block.sizes for block in blocks], axis=0)
    values = np.empty((*blocks[0].values.shape[:3], sizes.max()))
    for cell, size in enumerate(sizes):
        parts = [block.values[cell, :, :, : block.sizes[cell]] for block in blocks]
        values[cell, :, :, :size] = np.concatenate(parts, axis=2)
    return blocks[0].like(values, sizes)


def solve_streams(
    blocks: Blocks, pick: Picker, size: int, budget: Floats, subsample: int
) -> list[Saddle]:
    """Solve several problems, each with `size` samples a configuration, on shared passes.

    Up to `subsample` samples a configuration give a price to screen around. With classes, every
    block has the shares of the whole stream.
    """
    if size <= subsample:
        problems = map(_joined, zip(*blocks(), strict=True))
        return [solve(SaddleProblem(samples, budget)) for samples in problems]
    # One sample from each stride, at an offset that no period in the data can lock onto.
    stride = -(-size // subsample)
    strata = np.arange(size // stride)
    picks = strata * stride + (strata * 0.6180339887498949 % 1.0 * stride).astype(int)
    searches = [_Search(samples, size, budget) for samples in pick(picks)]

    while open_ := {i: search for i, search in enumerate(searches) if not search.done}:
        for search in open_.values():
            search.start_screening()
        for parts in blocks():
            for i, search in open_.items():
                search.screen(parts[i])
        for search in open_.values():
            search.solve_screened()
        for parts in blocks():
            for i, search in open_.items():
                search.check(parts[i])
        for search in open_.values():
            search.conclude()
    return [search.saddle for search in searches]
