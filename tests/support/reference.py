"""The model in plain Python, with no heap, running sum or compiled code. The engine must agree."""

from typing import NamedTuple

import numpy as np


class Requests(NamedTuple):
    """T requests under K configurations and d resources."""

    rewards: np.ndarray  # (T, K)
    uses: np.ndarray  # (T, K, d)
    times: np.ndarray  # (T,)
    durations: np.ndarray  # (T, K)
    estimates: np.ndarray  # (T, K)
    classes: np.ndarray  # (T,)
    quoted_rewards: np.ndarray  # (T, K) the truth, unless outcomes are late
    quoted_uses: np.ndarray  # (T, K, d) likewise, and always for a capacity


class Result(NamedTuple):
    decisions: list  # each request's configuration, and whether it was admitted
    reward: float
    blocked: int
    used: np.ndarray  # (d,) of a capacity, what was held times how long, up to the last arrival


def reference(requests, limits, held, plan, delay=0):
    """`plan(period)` gives each class a configuration, and a price (d,). `held` (d,) marks the
    capacities. A request's truth is known once `delay` more requests are decided.
    """
    rewards, uses, times, durations, estimates, classes, quoted_rewards, quotes = requests
    admitted, decisions, blocked = [], [], 0
    for t, now in enumerate(times):
        # A capacity is taken by the requests that haven't ended, and a budget by all.
        taken = np.zeros(len(limits))
        for s, k in admitted:
            known = uses[s, k] if s + delay < t else quotes[s, k]
            taken += known * (~held | (times[s] + durations[s, k] > now))

        choices, price = plan(t)
        k = choices[classes[t]]
        # A capacity is priced for each unit of time, on the estimate: the duration is hidden.
        cost = price @ (quotes[t, k] * np.where(held, estimates[t, k], 1.0))
        wanted = quoted_rewards[t, k] > cost
        fits = (taken + quotes[t, k] <= limits * (1 + 1e-9 * held)).all()

        decisions.append((k, bool(wanted and fits)))
        blocked += wanted and not fits
        if wanted and fits:
            admitted.append((t, k))

    used, reward = np.zeros(len(limits)), 0.0
    for s, k in admitted:
        used += uses[s, k] * np.where(held, min(durations[s, k], times[-1] - times[s]), 1.0)
        if (held | (used <= limits)).all():  # nothing is earned past a budget
            reward += rewards[s, k]
    return Result(decisions, reward, blocked, used)


class Job(NamedTuple):
    """A request that its policy wants."""

    arrival: float
    duration: float
    estimate: float
    use: np.ndarray  # (d,)
    patience: float = np.inf


def queued(jobs, limits, held, priority, backfill=None, depth=10**9, short=10.0, passes=()):
    """Each job's outcome and wait. `priority(job, now)` orders the queue, and `backfill` likewise
    the jobs that may pass the first; without it, none may. A pass also follows each of `passes`,
    which are the places and times of the requests that weren't wanted.
    """
    waiting, starts, running, fates, spent = [], {}, [], {}, np.zeros(len(limits))
    room = np.where(held, limits * (1 + 1e-9), np.inf)

    def free(but=()):
        return room - sum(jobs[n].use for n in running if n not in but)

    def is_affordable(n):
        return (held | (spent + jobs[n].use <= limits)).all()

    def start(n, now):
        waiting.remove(n)
        fates[n] = "admitted" if is_affordable(n) else "no room", now - jobs[n].arrival
        if is_affordable(n):
            spent[:] += jobs[n].use
            starts[n] = now
            running.append(n)

    def estimated_end(n, now):
        """An estimate that its job has outlasted is doubled."""
        estimate = jobs[n].estimate
        while starts[n] + estimate <= now:
            estimate = 2 * estimate or short
        return starts[n] + estimate

    def a_pass(now):
        seen = sorted(waiting[:depth], key=lambda n: -priority(jobs[n], now))
        while seen and (jobs[seen[0]].use <= free()).all():
            start(seen.pop(0), now)
        if not seen:
            return waiting and a_pass(now)
        if not backfill:
            return
        ends = {n: estimated_end(n, now) for n in running}
        for reserved in sorted(ends.values()):
            spare = free(but=[n for n in ends if ends[n] <= reserved]) - jobs[seen[0]].use
            if (spare >= 0).all():
                break
        for n in sorted(sorted(seen[1:]), key=lambda n: -backfill(jobs[n], now)):
            use, ends_in_time = jobs[n].use, now + jobs[n].estimate <= reserved
            if (use <= free()).all() and (ends_in_time or (use <= spare).all()):
                start(n, now)
                spare -= use * (n in running and not ends_in_time)

    END, EXPIRY, ARRIVAL = range(3)  # their order at one instant
    coming = sorted([*((job.arrival, n, True) for n, job in enumerate(jobs)), *passes])
    while coming or waiting:
        now, event, n = min(
            [(starts[n] + jobs[n].duration, END, n) for n in running]
            + [(jobs[n].arrival + jobs[n].patience, EXPIRY, n) for n in waiting]
            + [(time, ARRIVAL, n) for time, n, _ in coming[:1]]
        )
        if event == END:
            running[:] = [n for n in running if starts[n] + jobs[n].duration > now]
        elif event == EXPIRY:
            waiting.remove(n)
            fates[n] = "expired", jobs[n].patience
        elif coming.pop(0)[2]:
            if (jobs[n].use <= room).all() and is_affordable(n):
                waiting.append(n)
            else:
                fates[n] = "no room", 0.0
        a_pass(now)
    return [fates[n] for n in range(len(jobs))]
