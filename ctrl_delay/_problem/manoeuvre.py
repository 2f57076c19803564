"""What a finite horizon adds to a problem: a start, an end and a path to follow."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from .._base import limits
from .._base.arrays import Array, duration, real_array, vector
from .._base.errors import AssumptionError
from . import sampling, weights
from .names import listing
from .noise import one_each
from .problem import Agent, Problem, owners
from .weights import Sparse


@dataclass(frozen=True, eq=False)
class Manoeuvre:
    """A discrete problem over some samples. Arrays have the sample first.

    With `e = x - reference`, sample k costs `scale` times the problem's cost of `[e; u]`, plus
    `2 linear[k] @ [e; u] + constant[k]`. Those two are what the reference's own motion adds between
    the ticks of a continuous team, whose cost is an integral.
    """

    problem: Problem
    initial_state: Array
    initial_covariances: tuple[Array, ...]
    terminal_weight: Sparse
    reference: Array
    scale: float
    linear: Array
    constant: Array

    @property
    def samples(self) -> int:
        return len(self.reference) - 1

    def stage_cost(self, k: int, x: Array, u: Array) -> Array:
        """The cost of sample k, for each column of x and of the input with its offset."""
        z = np.vstack([x - self.reference[k, :, None], u])
        quadratic = np.sum(z * (self.problem.cost.weight @ z), axis=0) + self.problem.cost.constant
        return self.scale * quadratic + 2 * self.linear[k] @ z + self.constant[k]

    def terminal_cost(self, x: Array) -> Array:
        e = x - self.reference[-1, :, None]
        return np.sum(e * (self.terminal_weight @ e), axis=0)


def _clock(problem: Problem, dt: Any) -> Problem:
    """The discrete problem."""
    if not problem.time.discrete:
        if dt is None:
            raise ValueError("the team is in continuous time; give dt, the period of its clock")
        return sampling.sampled(problem, duration(dt, "dt", zero=False))
    if dt is not None and not np.isclose(duration(dt, "dt"), problem.time.tick, rtol=1e-9, atol=0):
        raise ValueError(f"the team is sampled at {problem.time.tick:g} s already; leave dt out")
    return problem


def _require_semidefinite(W: Sparse | Array, name: str, who: Callable[[Array], str]) -> None:
    if len(where := weights.indefinite_at(W)):
        raise AssumptionError(
            f"{name} is indefinite at {who(where)}; make it positive semidefinite"
        )


def _terminal_weight(problem: Problem, value: Any) -> Sparse:
    n = problem.x[-1].stop
    if value is None:
        return scipy.sparse.csr_array((n, n))
    W = weights.symmetric(value, n, "terminal_weight", "the team's states")
    owner = owners(problem.nstates)
    _require_semidefinite(
        W, "terminal_weight", lambda at: listing(problem.names[i] for i in owner[at])
    )
    return W


def _covariance(agent: Agent, value: Any) -> Array:
    n = len(agent.A)
    if value is None:
        return np.zeros((n, n))
    what = f"the states of agent {agent.name!r}, or for each of the team's"
    Y = weights.symmetric(value, n, "initial_covariance", what, dense=True)
    _require_semidefinite(Y, "initial_covariance", lambda _: listing([agent.name]))
    return Y


def _covariances(problem: Problem, value: Any) -> tuple[Array, ...]:
    shapes = [(n, n) for n in problem.nstates.tolist()]
    each = one_each(value, "initial_covariance", list(problem.names), shapes, "initial states")
    return tuple(map(_covariance, problem.agents, each))


def _reference(problem: Problem, value: Any, count: int) -> Array:
    n = problem.x[-1].stop
    if callable(value):
        times = np.arange(count + 1) * problem.time.tick
        return np.array([vector(value(t), n, "reference(t)") for t in times])
    if isinstance(value, Mapping):
        raise TypeError(
            "reference must be an array or a function of time, for the team's whole state"
        )
    path = real_array(0.0 if value is None else value, "reference")
    if path.shape not in ((), (n,), (n, 1), (n, count + 1), *[(count + 1,)] * (n == 1)):
        raise ValueError(
            f"reference must have shape ({n}, {count + 1}), a row for each state and a column for "
            f"each of the samples 0 to {count}, or be one vector of {n}; it has shape {path.shape}"
        )
    return np.broadcast_to(path.reshape(n, -1).T if path.ndim else path, (count + 1, n)).copy()


def _with_forcing(agent: Agent) -> Agent:
    """The agent on `[e; f; g]`, with `e' = A e + B u + f` and `f' = g`."""
    n = len(agent.A)
    A = np.eye(3 * n, k=n)
    A[:n, :n] = agent.A
    return replace(agent, A=A, B=np.pad(agent.B, ((0, 2 * n), (0, 0))), states=agent.states * 3)


def _between_ticks(continuous: Problem, reference: Array, dt: float) -> tuple[Array, Array]:
    """`linear` and `constant`, for a reference that runs straight from each sample to the next."""
    n, m = continuous.x[-1].stop, continuous.u[-1].stop
    if not reference.any():
        return np.zeros((len(reference) - 1, n + m)), np.zeros(len(reference) - 1)
    A = scipy.sparse.block_diag([scipy.sparse.coo_array(agent.A) for agent in continuous.agents])
    slope = np.diff(reference, axis=0) / dt
    forcing = np.hstack([reference[:-1] @ A.T - slope, slope @ A.T])
    e = np.concatenate([2 * x.start + np.r_[x] for x in continuous.x])
    size = np.repeat(continuous.nstates, continuous.nstates)
    own, forced = np.r_[e, 3 * n + np.arange(m)], np.r_[e + size, e + 2 * size]
    T = scipy.sparse.eye_array(3 * n + m, format="csr")[own]
    cost = replace(continuous.cost, W=continuous.cost.weight, T=T)
    agents = tuple(map(_with_forcing, continuous.agents))
    W = sampling.integrated_weight(replace(continuous, agents=agents, cost=cost), dt)[forced]
    return forcing @ W[:, own], np.sum(forcing @ W[:, forced] * forcing, axis=1)


def read(
    team: Problem,
    horizon: Any,
    terminal_weight: Any,
    initial_state: Array,
    initial_covariance: Any,
    reference: Any,
    dt: Any,
) -> Manoeuvre:
    """The arguments of `finite_horizon` that describe the manoeuvre, checked."""
    problem = _clock(team, dt)
    seconds = duration(horizon, "the horizon", zero=False)
    count = max(problem.time.ticks(np.array([seconds]), "the horizon").item(), 1)
    size = problem.x[-1].stop + problem.u[-1].stop
    limits.HORIZON.check(count)
    limits.STORED.check(4 * count * size)
    path = _reference(problem, reference, int(count))
    if team.time.discrete:
        scale, between = 1.0, (np.zeros((int(count), size)), np.zeros(int(count)))
    else:
        scale, between = problem.time.tick, _between_ticks(team, path, problem.time.tick)
    covariances = _covariances(problem, initial_covariance)
    terminal = _terminal_weight(problem, terminal_weight)
    return Manoeuvre(problem, initial_state, covariances, terminal, path, scale, *between)
