"""Reading a true plant that differs from the model, as a problem with the design's cost."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import control as ct
import numpy as np
import scipy.sparse

from .._base import linalg
from .._base.arrays import Array, duration
from .._base.timebase import TimeBase
from .._problem import sampling, systems
from .._problem.names import prefix
from .._problem.problem import Agent, Cost, Problem
from .._running.nonlinear import Nonlinear
from .._team.team import Team, problem_of
from .conditions import per_agent

System: TypeAlias = ct.LTI | ct.NonlinearIOSystem
Plant: TypeAlias = Team | System | Sequence[System | None] | Mapping[str | int, System]

# Sampling periods that differ by less than this fraction are one.
_SAME_PERIOD = 1e-9


def _require_clock(dt: float | None, time: TimeBase, what: str) -> None:
    if dt and dt is not True and abs(dt - time.tick) > _SAME_PERIOD * time.tick:
        raise ValueError(f"{what} has dt = {dt}, and the design has dt = {time.dt}; make them one")


def _require_signals(shape: tuple[int, int], model: Agent) -> None:
    if shape != (len(model.outputs), len(model.inputs)):
        raise ValueError(
            f"the true agent {model.name!r} has {shape[1]} inputs and {shape[0]} outputs, and its "
            f"controller needs {len(model.inputs)} and {len(model.outputs)}"
        )


def _require_states(count: int | None, model: Agent) -> None:
    if (count or 0) < len(model.A):
        raise ValueError(
            f"the cost or the noise acts on the states of agent {model.name!r}, so its true system "
            f"must be in state space, with the model's {len(model.A)} states first"
        )


def _with_dynamics(model: Agent, A: Array, B: Array, C: Array, process: Array | None) -> Agent:
    """The model with other matrices. Without `process`, its noise enters the first states."""
    n = len(model.A)
    noise = model.noise

    def rows(M: Array, own: Array | None = None) -> Array:
        return np.vstack([np.pad(M[:n], ((0, len(A) - n), (0, 0))) if own is None else own, M[n:]])

    direct = rows(noise.direct, None if process is None else np.zeros(process.shape))
    noise = replace(noise, B1=rows(noise.B1, process), direct=direct)
    labels = [f"{prefix(model.name)}_x[{k}]" for k in range(len(A))]
    states = (*model.states[: len(A)], *labels[n:])
    return replace(model, A=A, B=B, C=C, noise=noise, states=states)


def _stand_in(system: ct.NonlinearIOSystem, model: Agent) -> Agent:
    """For a nonlinear agent, the model still tells how noise and cost go between two ticks."""
    _require_states(system.nstates, model)
    more = system.nstates - len(model.A)
    B = np.pad(model.B, ((0, more), (0, 0)))
    C = np.pad(model.C, ((0, 0), (0, more)))
    return _with_dynamics(model, np.pad(model.A, (0, more)), B, C, None)


def _linear_agent(system: ct.LTI, model: Agent, base: Problem) -> Agent:
    own = systems.dynamics_of(system, model.name)
    A = own.A
    B = own.B
    if base.time.discrete and not system.dt:
        generator = np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0)))
        A, B = np.hsplit(linalg.expm(generator, base.time.tick)[: len(A)], [len(A)])
    process = None
    if np.array_equal(model.noise.given.G, model.B):
        share, _, rank, _ = np.linalg.lstsq(model.B, model.noise.B1[: len(model.A)])
        process = B @ share if rank == B.shape[1] else None
    if process is None or base.cost.on != "outputs":
        _require_states(len(A) if systems.has_own_states(system) is not False else 0, model)
    seconds = np.array([own.input_delay, own.output_delay])
    a, b = base.time.ticks(seconds, f"for the true agent {model.name!r}, a dead time").tolist()
    agent = _with_dynamics(model, A, B, own.C, process)
    return replace(agent, input_delay=a or model.input_delay, output_delay=b or model.output_delay)


def _from_systems(
    plant: Any, problem: Problem
) -> tuple[Problem, list[Agent], dict[int, Nonlinear]]:
    given = per_agent(plant, "plant", problem)
    for system, model in zip(given, problem.agents):
        if system is None:
            continue
        if not isinstance(system, System) or isinstance(system, ct.FrequencyResponseData):
            raise TypeError(
                f"the true agent {model.name!r} must be a linear system or a result of ct.nlsys, "
                f"not {type(system).__name__}"
            )
        _require_clock(system.dt, problem.time, f"the true agent {model.name!r}")
        _require_signals((system.noutputs, system.ninputs), model)
    is_discrete = any(isinstance(system, ct.LTI) and system.dt for system in given)
    base = problem if is_discrete else problem.origin or problem
    agents = list(base.agents)
    nonlinear = {}
    for i, (system, model) in enumerate(zip(given, base.agents)):
        if isinstance(system, ct.LTI):
            agents[i] = _linear_agent(system, model, base)
        elif system is not None:
            agents[i] = _stand_in(system, model)
            nonlinear[i] = Nonlinear(model.name, system)
    return base, agents, nonlinear


def _from_team(team: Team, problem: Problem) -> tuple[Problem, list[Agent]]:
    true = problem_of(team)
    _require_clock(true.time.dt, problem.time, "the true team")
    if len(true) != len(problem):
        raise ValueError(f"the true team has {len(true)} agents, and the design {len(problem)}")
    true = true.origin if true.origin and problem.origin else true
    base = problem if true.time.discrete else problem.origin
    if base is None:
        raise ValueError(
            "the true team is continuous, and the design's was given in discrete time; pass "
            f"plant=team.sample({problem.time.tick:g})"
        )
    for agent, model in zip(true.agents, base.agents):
        _require_signals((len(agent.outputs), len(agent.inputs)), model)
        if base.cost.on != "outputs":
            _require_states(len(agent.A), model)
    return base, list(true.agents)


def _cost_on(agents: Sequence[Agent], base: Problem) -> Cost:
    """The design's weights on the true agents' outputs, or on their first states."""
    on_outputs = base.cost.on == "outputs"
    blocks = [
        scipy.sparse.coo_array(agent.C if on_outputs else np.eye(len(model.A), len(agent.A)))
        for agent, model in zip(agents, base.agents)
    ]
    T = scipy.sparse.block_diag([*blocks, scipy.sparse.eye_array(base.u[-1].stop)], format="csr")
    return replace(base.cost, T=T if on_outputs or base.cost.T is None else base.cost.T @ T)


def _with_dead_times(agents: list[Agent], key: str, value: Any, base: Problem) -> list[Agent]:
    found = []
    for agent, own in zip(agents, per_agent(value, key, base)):
        if own is not None:
            seconds = np.array([duration(own, f"the {key} of agent {agent.name!r}")])
            ticks: Any = base.time.ticks(seconds, f"an {key}").item()
            agent = replace(agent, **{key: ticks})
        found.append(agent)
    return found


def weighted_on_states(problem: Problem) -> Problem:
    """The same problem, for which a true agent must have the model's states."""
    origin = problem.origin and weighted_on_states(problem.origin)
    return replace(problem, cost=replace(problem.cost, on=None), origin=origin)


def read_plant(
    plant: Plant | None, input_delay: Any, output_delay: Any, problem: Problem
) -> tuple[Problem, dict[int, Nonlinear]]:
    """The true problem on the design's clock, and the agents that it only stands in for."""
    if plant is None and input_delay is None and output_delay is None:
        return problem, {}
    nonlinear: dict[int, Nonlinear] = {}
    if isinstance(plant, Team):
        base, agents = _from_team(plant, problem)
    else:
        base, agents, nonlinear = _from_systems(plant, problem)
    agents = _with_dead_times(agents, "input_delay", input_delay, base)
    agents = _with_dead_times(agents, "output_delay", output_delay, base)
    true = replace(base, agents=tuple(agents), cost=_cost_on(agents, base))
    return (true if true.time.discrete else sampling.sampled(true, problem.time.dt)), nonlinear
