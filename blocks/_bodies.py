"""Each agent's dynamics and sensor, as designed or as the user replaces them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ctrl_delay._base.arrays import Array, real_array
from ctrl_delay._base.timebase import TimeBase
from ctrl_delay._problem.problem import Agent, Problem
from ctrl_delay._running.runs import for_each

Dynamics = Callable[[float, Array, Array], Any]


@dataclass(frozen=True)
class Body:
    """`dynamics(t, x, u)` gives x', or if `discrete` the next x; `sensor(t, x)` gives y.

    Noise is added to both as it is to those of `model`.
    """

    model: Agent
    nstates: int
    discrete: bool
    dynamics: Dynamics
    sensor: Callable[[float, Array], Any]


def require_size(value: Any, size: int, what: str) -> None:
    if (found := real_array(value, what).size) != size:
        raise ValueError(f"{what} must have {size} entries, not {found}")


def is_on_clock(system: ct.InputOutputSystem, time: TimeBase, what: str) -> bool:
    """Whether a system is discrete, in which case it must have the design's period."""
    if not system.isdtime(strict=True):
        return False
    if not time.discrete:
        raise ValueError(f"{what} is in discrete time; give its continuous dynamics")
    if system.dt is not True and time.dt is not True and not math.isclose(system.dt, time.dt):
        raise ValueError(f"{what} has a period of {system.dt:g} s, and the design {time.dt:g} s")
    return True


def _from_system(agent: Agent, system: ct.NonlinearIOSystem, discrete: bool, start: float) -> Body:
    n, m = agent.B.shape
    p = len(agent.C)
    what = f"the plant of agent {agent.name!r}"
    if (system.nstates or 0) < n or (system.ninputs, system.noutputs or p) != (m, p):
        raise ValueError(
            f"{what} needs {m} inputs, {p} outputs and at least {n} states, the first of which "
            "stand for those of the design's model"
        )
    x = np.zeros(system.nstates)
    rest = np.zeros(m)
    require_size(system.output(start, x, rest), p, f"the output of {what}")
    if not np.array_equal(system.output(start, x, rest), system.output(start, x, rest + 0.3)):
        raise ValueError(f"the output of {what} depends on its input; add the sensor's lag to it")
    return Body(
        agent,
        system.nstates,
        discrete,
        lambda t, x, u: system.dynamics(t + start, x.copy(), u.copy()),
        lambda t, x: system.output(t + start, x.copy(), rest),
    )


def _body(agent: Agent, replacement: Any, discrete: bool, start: float) -> Body:
    if isinstance(replacement, ct.NonlinearIOSystem):
        return _from_system(agent, replacement, discrete, start)

    def dynamics(t: float, x: Array, u: Array) -> Any:
        if callable(replacement):
            return replacement(t + start, x.copy(), u.copy())
        return agent.A.dot(x) + agent.B.dot(u)

    return Body(agent, len(agent.A), discrete, dynamics, lambda t, x: agent.C.dot(x))


def _is_discrete(problem: Problem, name: str, replacement: Any) -> bool | None:
    """The time base of a plant; None for the design's own model."""
    what = f"the plant of agent {name!r}"
    if replacement is None:
        return None
    if isinstance(replacement, ct.NonlinearIOSystem):
        if replacement.dt is None and problem.time.discrete:
            raise ValueError(f"{what} has no time base; give it dt=0, or the design's period")
        return is_on_clock(replacement, problem.time, what)
    is_word = isinstance(replacement, str) and replacement == "continuous"
    if isinstance(replacement, ct.InputOutputSystem) or not (is_word or callable(replacement)):
        raise TypeError(
            f"{what} must be a function f(t, x, u), a StateSpace, a NonlinearIOSystem or "
            f'"continuous", not {type(replacement).__name__}'
        )
    if problem.time.discrete and problem.origin is None:
        raise ValueError(
            f"the team was stated in discrete time, so {what} must be a system with its own time "
            "base, such as ct.nlsys(f, h, dt=0); or state a continuous team and use team.sample"
        )
    return False


def bodies_of(problem: Problem, plants: Any, start: float) -> tuple[Problem, list[Body]]:
    """The team that is simulated, and its agents' bodies, whose time zero is `start`.

    With a continuous plant in a sampled team, that is the continuous team which was sampled.
    """
    given = for_each(problem.names, plants)
    kinds = [_is_discrete(problem, name, own) for name, own in zip(problem.names, given)]
    if problem.origin is not None and False in kinds:
        if True in kinds:
            raise ValueError("the plants of a sampled team must be all continuous or all discrete")
        problem = problem.origin
    return problem, [
        _body(agent, own, problem.time.discrete if kind is None else kind, start)
        for agent, own, kind in zip(problem.agents, given, kinds)
    ]
