"""An experiment as a Gymnasium environment. The agent is the policy of an ordinary run."""

from collections import deque
from os import PathLike
from typing import Any

import numpy as np

from policies.base import Policy, RunView
from policies.helpers.arrays import Floats
from policies.helpers.errors import InputError
from replay.common import checks, limits
from replay.engine import loop
from replay.engine.run import Run
from replay.sweeps.batch import setup_of
from replay.sweeps.changes import Given
from spucb.as_arrays import one_setting

try:
    import gymnasium
except ModuleNotFoundError:
    raise ModuleNotFoundError(
        "spucb.Environment needs Gymnasium. Install it with: pip install 'spucb-replay[rl]'"
    ) from None


class _Agent(Policy):
    """Answers with the latest action."""

    max_samples = 0
    action = 0

    def select(self, run: RunView) -> int:
        return min(self.action, run.configurations - 1)

    def admit(self, run: RunView, k: int, reward: float, consumption: Floats) -> bool:
        return self.action > 0


class Environment(gymnasium.Env[Floats, int]):
    """Each request takes two steps: choose a configuration, and then 1 to admit or 0 to reject.

    `reset(seed=s)` meets the requests of that seed in `run`, and an episode's rewards add up to the
    run's. A late reward is paid `delay` requests later. Any action above 0 admits, what doesn't fit
    is rejected all the same, and `info["action_mask"]` marks the actions that differ.

    An observation is, in this order:

    - 0 before the choice, and 1 before the admission; and the share of the periods that are over.
    - (d,) the share that is left of each budget or capacity.
    - (C,) the request's class, one-hot, if there are classes.
    - Before the admission, and otherwise 0: (K,) the configuration, one-hot; the reward; (d,) the
      use, over a period's budget or over the capacity; and under capacity the estimated duration.
      With late outcomes, those are the quotes.
    """

    def __init__(
        self,
        experiment: str | PathLike[str] = "demo",
        *,
        trace: Any = None,
        rho: float | None = None,
        horizon: int | str | None = None,
        window: str | None = None,
        rows: str | None = None,
        set: Given = None,
    ) -> None:
        flags = {"seeds": 1, "rho": rho, "horizon": horizon, "window": window, "rows": rows}
        self._sweep, self._setting = one_setting(experiment, trace, set, **flags)
        scenario = self._sweep.scenario
        count, resources = len(scenario.configurations), len(scenario.resources)
        size = 3 + 2 * resources + len(scenario.contexts) + count + scenario.timed
        self._actions = max(count, 2)
        self.action_space = gymnasium.spaces.Discrete(self._actions)  # type: ignore[assignment]
        self.observation_space = gymnasium.spaces.Box(
            -limits.MAGNITUDE, limits.MAGNITUDE, (size,), np.float64
        )
        self._question = loop.OUT_OF_ARRIVALS

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        """Without a `seed`, it draws one from `np_random`. `info["seed"]` says which."""
        seed = None if seed is None else checks.whole("seed", seed, 0, limits.SEED)
        super().reset(seed=seed)
        seed = int(self.np_random.integers(2**31)) if seed is None else seed
        scenario, rows, setting = self._sweep.scenario, self._sweep.rows, self._setting
        setting = setting._replace(seed=seed)
        self._agent, self._limits = _Agent(), scenario.limits_of(rows, setting)
        self._run = Run(self._agent, setup_of(scenario, setting, self._limits)).start()
        self._chunks = scenario.arrivals(rows, setting)
        self._chunk, self._paid = next(self._chunks), 0.0
        self._earned = deque([0.0], 1 + min(scenario.delay or 0, setting.horizon))
        return self._next_question()

    def step(self, action: int) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        if self._question == loop.OUT_OF_ARRIVALS:
            raise InputError("No episode is under way. Call reset() first.")
        number = np.asarray(action).item() if np.size(action) == 1 else action
        number = int(number) if isinstance(number, bool) else number
        self._agent.action = checks.whole("action", number, 0, self._actions - 1)
        self._run.attend_to(self._question)
        observation, info = self._next_question()
        is_over, total = self._question == loop.OUT_OF_ARRIVALS, float(self._run.totals["reward"])
        if self._question != loop.ASKING:
            self._earned.append(total)
        before, self._paid = self._paid, total if is_over else self._earned[0]
        return observation, self._paid - before, is_over, False, info

    def _next_question(self) -> tuple[Floats, dict[str, Any]]:
        run, view = self._run, self._run.view
        self._question = run.play_until_asked(self._chunk)
        while not self._question and view.period < view.horizon:
            self._chunk = next(self._chunks)
            self._question = run.play_until_asked(self._chunk)
        is_deciding = self._question == loop.ASKING
        k, reward, use, estimate = run.offer
        scale = self._limits / np.where(view.held, 1, view.horizon)
        request = [
            np.arange(view.configurations) == k,
            reward,
            use / scale,
            [estimate] * view.timed,
        ]
        parts: list[Any] = [
            [is_deciding, view.period / view.horizon],
            1 - np.where(view.held, view.in_use, view.used) / self._limits,
            np.arange(len(view.contexts)) == view.context,
            np.hstack(request) * is_deciding,
        ]
        mask = np.arange(self._actions) < (2 if is_deciding else view.configurations)
        info = {"seed": view.seed, "period": view.period, "action_mask": mask.astype(np.int8)}
        return np.hstack(parts).clip(-limits.MAGNITUDE, limits.MAGNITUDE), info
