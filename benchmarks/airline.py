"""Topaloglu's airline instances (Operations Research, 2009), as seasons of requests."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

import spucb
from policies.helpers.arrays import Floats
from replay.plugins.specs import Spec

_HUB = 0


@dataclass(frozen=True)
class Airline:
    seats: Floats  # (flights,)
    fares: Floats  # (itineraries,)
    legs: Floats  # (itineraries, flights) 1 where it takes a seat
    chances: Floats  # (periods, itineraries)

    @classmethod
    def read(cls, path: Path) -> Self:
        lines = [line for line in path.read_text().splitlines() if line.strip() and line[0] != "#"]
        flights = np.loadtxt(lines[2 : 2 + int(lines[1])])
        rest = lines[2 + len(flights) :]
        trips = np.loadtxt(rest[1 : 1 + int(rest[0])])
        outbound = (flights[:, 0] == trips[:, :1]) & (flights[:, 1] == _HUB)
        inbound = (flights[:, 0] == _HUB) & (flights[:, 1] == trips[:, 1:2])
        chances = [re.findall(r"\]\s*(\S+)", line) for line in rest[1 + len(trips) :]]
        return cls(flights[:, 2], trips[:, 3], 1.0 * (outbound | inbound), np.array(chances, float))

    def seasons(self, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Rewards (N, 1) and consumptions (N, 1, flights) of so many seasons in a row."""
        below = np.tile(self.chances.cumsum(axis=1)[:, :-1], (count, 1))
        trips = (below <= random.random((len(below), 1))).sum(axis=1)
        return self.fares[trips, None], self.legs[trips, None]

    def revenue(self, policy: Spec, seasons: int, misjudged: float, seed: int) -> float:
        """Of one season, live. The history's fares are `misjudged` times the true ones."""
        random = np.random.default_rng(seed)
        fares, legs = self.seasons(1, random)
        past_fares, past_legs = self.seasons(seasons, random)
        known = (
            {"history": (misjudged * past_fares, past_legs), "seasons": seasons} if seasons else {}
        )
        gate = spucb.Controller(policy, 1, self.seats, len(fares), seed, **known)
        requests = zip(fares[:, 0], legs[:, 0], strict=True)
        return sum(fare for fare, use in requests if gate.decide(gate.open(), fare, use))
