"""Small random workloads under capacity, as experiments and as arrays."""

import heapq
from typing import NamedTuple

import numpy as np
import polars as pl

from tests.support.sweeps import write


class Jobs(NamedTuple):
    """Under configuration 1, a job takes half the GPUs for twice as long, and pays 0.8."""

    time: np.ndarray
    stay: np.ndarray
    guess: np.ndarray
    pay: np.ndarray
    gpu: np.ndarray
    cpu: np.ndarray

    def frame(self):
        return pl.DataFrame(self._asdict())

    def under(self, k):
        """Rewards, uses (n, 2), durations and estimates."""
        uses = np.column_stack([self.gpu * [1, 0.5][k], self.cpu])
        return self.pay * [1, 0.8][k], uses, self.stay * [1, 2][k], self.guess * [1, 2][k]


def jobs(seed, count=200, whole=False):
    """With `whole` times, many coincide and some stays are 0."""
    random = np.random.default_rng(seed)
    time, stay = random.exponential(1, count).cumsum(), random.lognormal(1.5, 1, count)
    if whole:
        time, stay = time.round(), np.floor(stay)
    guess = stay * random.lognormal(0.5, 0.5, count) + 0.5
    pay = random.lognormal(0, 1, count) - 0.1
    return Jobs(time, stay, guess, pay, random.integers(0, 40, count) / 10, random.random(count))


def experiment(limits="[capacity]\ngpu = 5\ncpu = 2", trace='estimate = "guess"'):
    return write(
        "jobs.toml",
        f"""
seeds = 1
[trace]
time = "time"
duration = "stay"
{trace}
resources = {{ gpu = "gpu", cpu = "cpu" }}
{limits}
[[configuration]]
name = "whole"
reward = "pay"
[[configuration]]
name = "half"
reward = "0.8 * pay"
use.gpu = "0.5 * gpu"
duration = "2 * duration"
""",
    )


def serve(gate, workload, start=0, stop=None, leaving=None):
    """Drive a live Controller as a replay would. Returns each configuration and decision."""
    options, decisions = [workload.under(k) for k in range(2)], []
    leaving = [] if leaving is None else leaving
    for i, now in list(enumerate(workload.time))[start:stop]:
        while leaving and leaving[0][0] <= now:
            end, ticket = heapq.heappop(leaving)
            gate.release(ticket, time=end)
        ticket = gate.open(time=now)
        reward, use, stay, guess = (each[i] for each in options[ticket.configuration])
        if admitted := gate.decide(ticket, reward, use, duration=guess):
            heapq.heappush(leaving, (now + stay, ticket))
        decisions.append((ticket.configuration, admitted))
    return decisions
