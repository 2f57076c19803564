"""Reading the network, the limits and the loads of a Monte Carlo study."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .._base.arrays import Array, duration, real_array, vector
from .._base.timebase import CONTINUOUS, TimeBase
from .._problem.links import read_delay
from .._problem.network import Network, arrival_behind
from .._problem.problem import Problem
from .._running.runs import for_each

# A message that is late by less than this fraction of a sample is late by rounding.
_IN_TIME = 1e-6


def per_agent(value: Any, name: str, problem: Problem) -> list[Any]:
    """An argument's entry for each agent; None for one that a dict leaves out."""
    try:
        return for_each(problem.names, value.tolist() if isinstance(value, np.ndarray) else value)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _on_inputs(entries: list[Any], name: str, problem: Problem, default: float) -> Array:
    """The team's vector from an entry for each agent. Only `default` may be infinite."""
    parts = []
    for entry, agent in zip(entries, problem.agents):
        what = f"{name} of agent {agent.name!r}"
        part = real_array(default if entry is None else entry, what, finite=False).ravel()
        finite = vector(np.where(part == default, 0, part), len(agent.inputs), what)
        parts.append(np.where(part == default, default, finite))
    return np.concatenate(parts)


def _dropped(loss: Any, network: Network, pairs: Array) -> Array:
    count = network.links.count
    given = (
        scipy.sparse.csr_array(loss) if scipy.sparse.issparse(loss) else real_array(loss, "loss")
    )
    if given.shape == (count, count) and len(pairs):
        given = real_array(given[network.receivers[pairs], network.senders[pairs]], "loss")
    elif given.shape == (count, count):
        given = np.zeros(0)
    elif given.shape:
        raise ValueError(
            f"loss must be a number or a {count} by {count} matrix, with loss[i, j] for the "
            f"messages from agent j to agent i, but it has shape {given.shape}"
        )
    if ((given < 0) | (given > 1)).any():
        raise ValueError("loss is a probability, from 0 to 1; for 5% write 0.05")
    return given


def _late(jitter: Any, latency: Any, problem: Problem, network: Network, pairs: Array) -> Array:
    """The chance that a transit time, uniform within `jitter` of its mean, passes the design's."""
    spread = duration(jitter, "jitter")
    if latency is None and not spread:
        return np.zeros(len(pairs))
    delay = network.delay
    if latency is not None:
        try:
            delay = read_delay(latency, None, network.links, problem.names)
        except (TypeError, ValueError) as error:
            raise type(error)(f"latency is a number or a matrix, as a delay is: {error}") from None
    tick = problem.time.tick
    slack = network.arrival[pairs] * tick - arrival_behind(network, delay, CONTINUOUS)[pairs]
    if not spread:
        return (slack < -_IN_TIME * tick).astype(float)
    return np.clip((spread - slack - _IN_TIME * tick) / (2 * spread), 0, 1)


def read_loss(loss: Any, jitter: Any, latency: Any, problem: Problem, network: Network) -> Array:
    """The probability that a message is dropped or late, in the order of `Scenario.loss`."""
    pairs = np.concatenate([network.incoming(j) for j in range(len(problem))])
    in_time = 1 - _late(jitter, latency, problem, network, pairs)
    return 1 - (1 - _dropped(loss, network, pairs)) * in_time


def read_period(message_period: Any, time: TimeBase) -> int:
    if message_period is None:
        return 1
    seconds = duration(message_period, "message_period", zero=False)
    return max(int(time.ticks(np.array([seconds]), "a message_period").item()), 1)


def read_limits(saturation: Any, problem: Problem) -> tuple[Array, Array] | None:
    def bound(value: Any, default: float) -> Array:
        return _on_inputs(per_agent(value, "saturation", problem), "saturation", problem, default)

    if saturation is None:
        return None
    is_pair = isinstance(saturation, tuple) and len(saturation) == 2
    high = bound(saturation[1] if is_pair else saturation, np.inf)
    low = bound(saturation[0], -np.inf) if is_pair else -high
    if (low > 0).any() or (high < 0).any():
        raise ValueError(
            "saturation must allow a command of zero. Give the largest magnitude, with a list for "
            "one for each agent, or a tuple (lowest, highest)"
        )
    return low, high


def read_load(loads: Any, problem: Problem) -> Callable[[float], Array]:
    """From seconds to what is added to the team's inputs."""
    entries = per_agent(loads, "loads", problem)
    constants = [None if callable(entry) else entry for entry in entries]
    constant = _on_inputs(constants, "the load", problem, 0.0)
    varying = [(i, entry) for i, entry in enumerate(entries) if callable(entry)]

    def load(t: float) -> Array:
        total = constant.copy()
        for i, function in varying:
            what = f"the load of agent {problem.names[i]!r}"
            total[problem.u[i]] = vector(function(t), problem.ncon[i], what)
        return total

    return load
