"""What every simulation of a design takes, and what it gives back.

Each agent has the signals

x        the true state
y        the measurement as it is delivered, after the output delay; zero until then
u        the command, as the controller gives it
applied  what the actuator delivers, after the input delay; zero until then
offset   what is added to `applied`, a row for each input: the random walk of a bias, and any load

The plant and z both see `applied + offset`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import control as ct
import numpy as np

from .._base import limits
from .._base.arrays import Array, real_array, samples, slices, vector
from .._base.timebase import TimeBase
from .._controllers.dense import performance
from .._problem.problem import Problem

# A run that ends within this fraction of a sample before a tick includes that tick.
_ON_TICK = 1e-6

# A message lists no more names than this.
_LISTED = 12


def position_of(names: Sequence[str], key: object) -> int:
    """The agent that a name or a number stands for."""
    if isinstance(key, Integral) and -len(names) <= int(key) < len(names):
        return int(key) % len(names)
    if key not in names:
        more = " and more" * (len(names) > _LISTED)
        raise ValueError(f"there is no agent {key!r}; the names are {list(names[:_LISTED])}{more}")
    return names.index(key)


def for_each(names: Sequence[str], given: Any) -> list[Any]:
    """An entry for each agent, from one for all, a list, or a dict; None where a dict has none."""
    if isinstance(given, Mapping):
        by_position = {position_of(names, key): value for key, value in given.items()}
        return [by_position.get(i) for i in range(len(names))]
    if not isinstance(given, list | tuple):
        return [given] * len(names)
    if len(given) != len(names):
        raise ValueError(
            f"a list needs an entry for each of the {len(names)} agents; or use a dict"
        )
    return list(given)


def initial_states(names: Sequence[str], sizes: Sequence[int] | Array, given: Any) -> list[Array]:
    """Each agent's state, from None, one vector for the team, or a dict by name or position."""
    if not isinstance(given, Mapping):
        x0 = vector(0.0 if given is None else given, int(sum(sizes)), "initial_state")
        return [x0[part] for part in slices(sizes)]
    return [
        vector(0.0 if x0 is None else x0, size, f"the initial state of {name!r}")
        for name, size, x0 in zip(names, sizes, for_each(names, given))
    ]


@dataclass(frozen=True)
class Disturbance:
    """A function of time plus samples joined by straight lines, with time counted from zero."""

    size: int
    function: Callable[[float], Any] | None = None
    times: Array | None = None
    samples: Array | None = None
    name: str = "w"

    def __call__(self, t: float) -> Array:
        w = vector(self.function(t) if self.function else 0.0, self.size, f"{self.name}(t)")
        if self.times is not None and self.samples is not None:
            k = min(max(int(np.searchsorted(self.times, t)), 1), len(self.times) - 1)
            share = (t - self.times[k - 1]) / (self.times[k] - self.times[k - 1])
            w += (1 - share) * self.samples[:, k - 1] + share * self.samples[:, k]
        return w

    def at(self, times: Array) -> Array:
        """The values at some times, with shape (entry, time)."""
        if self.function:
            return np.column_stack([self(t) for t in times])
        if self.times is None or self.samples is None:
            return np.zeros((self.size, len(times)))
        return np.array([np.interp(times, self.times, row) for row in self.samples])


def model_states(problem: Problem, states: Sequence[Array], w: Disturbance) -> list[Array]:
    """The true initial states less the part `direct` of w. A plant's further states stay."""
    first = w(0.0)
    found = [x.copy() for x in states]
    for agent, x in zip(problem.agents, found):
        n = len(agent.A)
        x[:n] -= agent.noise.direct[:n] @ first[agent.noise.w]
    return found


def tick_times(time: TimeBase, horizon: float) -> Array:
    """The seconds at each tick of a discrete run, from zero up to `horizon`."""
    count = np.floor(horizon / time.tick + _ON_TICK) + 1
    limits.STORED.check(count)
    return np.arange(count) * time.tick


def read_signal(given: Any, size: int, times: Array, name: str) -> Disturbance:
    """From None, a function of time, a constant vector, or samples at `times`."""
    elapsed = times - times[0]
    if given is None:
        return Disturbance(size, None, elapsed, None, name)
    if isinstance(given, ct.InputOutputSystem):
        raise TypeError(f"{name} is a signal, not a system; give samples or a function of time")
    if callable(given):
        return Disturbance(size, lambda t: given(t + times[0]), elapsed, None, name)
    table = real_array(given, name)
    table = table[:, None] if table.shape == (size,) else table
    return Disturbance(size, None, elapsed, samples(table, size, len(times), name), name)


def _noise_level(noise: Any, seed: Any) -> float:
    level = real_array(seed is not None if noise is None else noise, "noise")
    if level.size != 1 or level < 0:
        raise ValueError("noise must be True, False, or one factor on the noise's amplitude")
    return level.item()


def read_disturbance(problem: Problem, times: Array, w: Any, noise: Any, seed: Any) -> Disturbance:
    """The arguments of these names as one signal, whose time counts from the first of `times`.

    In discrete time it has no function, and a sample at each tick whatever `times` are.
    """
    given = read_signal(w, len(problem.w_labels), times, "w")
    level = _noise_level(noise, seed)
    if problem.time.discrete:
        grid = tick_times(problem.time, max(times[-1] - times[0], problem.time.tick))
        limits.STORED.check(len(grid) * given.size)
        given = Disturbance(given.size, None, grid, given.at(grid))
        deviation = np.ones(len(grid))
    else:
        deviation = 1 / np.sqrt(np.gradient(times))
    if not level:
        return given
    white = np.random.default_rng(seed).standard_normal((given.size, len(deviation)))
    table = (0 if given.samples is None else given.samples) + level * deviation * white
    return Disturbance(given.size, given.function, given.times, table)


def read_loads(problem: Problem, times: Array, loads: Any) -> list[Disturbance]:
    """Each agent's load, from a dict by name or position."""
    if not isinstance(loads, Mapping | None):
        raise TypeError('loads must be a dict by agent, as in {"truck2": -0.3}')
    return [
        read_signal(load, len(agent.inputs), times, f"the load of {agent.name!r}")
        for agent, load in zip(problem.agents, for_each(problem.names, loads or {}))
    ]


def response(problem: Problem, times: Array, recorded: Mapping[str, Array]) -> ct.TimeResponseData:
    """The result of a run that recorded `"w"` and each `"agent.signal"`, as (entry, time).

    An agent's offset may be missing, and is then zero. So may `"z"`, which follows from the rest.
    """
    signals = dict(recorded)
    for name in problem.names:
        signals.setdefault(f"{name}.offset", np.zeros(signals[f"{name}.u"].shape))
    for kind in ("y", "u", "applied", "offset"):
        signals[kind] = np.vstack([signals[f"{name}.{kind}"] for name in problem.names])
    signals["x"] = np.vstack([signals[f"{own.name}.x"][: len(own.A)] for own in problem.agents])
    if "z" not in signals:
        net_input = signals["applied"] + signals["offset"]
        signals["z"] = performance(problem, signals["x"], net_input, signals["w"])
    result = ct.TimeResponseData(
        times,
        signals["z"],
        signals["x"],
        signals["w"],
        output_labels=problem.z_labels,
        state_labels=problem.labels("states"),
        input_labels=list(problem.w_labels),
        title="Simulation of the network",
        sysname="network",
        plot_inputs=False,
    )
    result.signals = signals
    return result
