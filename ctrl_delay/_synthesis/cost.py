"""A team's cost, and whether double precision can give it to the stated accuracy."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from .._base import linalg
from .._base.arrays import Array
from .._base.errors import AccuracyError, AssumptionError, warn
from .._base.linalg import EPS
from .._problem.manoeuvre import Manoeuvre
from .._problem.problem import Agent, Problem
from . import horizon
from .local import local_designs
from .mean import Mean
from .solution import Solution, Solver, shares

# The relative accuracy that the manual states.
_STATED = 1e-9

# Two roundings of one number can agree by luck, so a cost is doubted from this fraction of that.
_MARGIN = 0.3

_HIDDEN_MODE = (
    "A mode is all but unreachable or unseen, as when two unstable modes nearly coincide; add an "
    "actuator or a sensor that tells them apart, or remove the mode from the model"
)
_FAR_ORIGIN = (
    "The states are far larger than the differences that the cost weights; move their origin, or "
    "the reference, near to the team"
)


@dataclass(frozen=True)
class TeamCost:
    """The optimal cost, an estimate of its relative error, and the likely cause of that."""

    value: float
    error: float
    cause: str = _HIDDEN_MODE

    def checked(self) -> float:
        """The value, with a warning if it is less accurate than stated."""
        if self.error > _MARGIN * _STATED:
            change = f"by {self.error:.0e} of its value" if self.error < 1 else "altogether"
            warn(
                f"the cost cannot be had to {_STATED:g} in double precision: it changes {change} "
                f"with the units of the states. {self.cause}"
            )
        return self.value


def _in_units(agent: Agent, d: Array) -> Agent:
    rows = np.r_[d, np.ones(len(agent.offsets))][:, None]
    noise = replace(agent.noise, B1=agent.noise.B1 / rows, direct=agent.noise.direct / rows)
    return replace(
        agent, A=linalg.rescaled(agent.A, d), B=agent.B / d[:, None], C=agent.C * d, noise=noise
    )


def _other_units(problem: Problem, seed: int) -> Array:
    """Units of the states, in which every operation rounds differently."""
    return np.random.default_rng(seed).uniform(0.7, 1.4, problem.x[-1].stop)


def _problem_in_units(problem: Problem, d: Array) -> Problem:
    agents = tuple(_in_units(agent, d[x]) for agent, x in zip(problem.agents, problem.x))
    T = scipy.sparse.diags_array(np.r_[d, np.ones(problem.u[-1].stop)], format="csr")
    return replace(problem, agents=agents, cost=replace(problem.cost, W=problem.cost.weight, T=T))


def _task_in_units(task: Manoeuvre, d: Array) -> Manoeuvre:
    T = scipy.sparse.diags_array(d, format="csr")
    covariances = zip(task.initial_covariances, task.problem.x)
    return replace(
        task,
        problem=_problem_in_units(task.problem, d),
        initial_state=task.initial_state / d,
        initial_covariances=tuple(Y / np.outer(d[x], d[x]) for Y, x in covariances),
        terminal_weight=T @ task.terminal_weight @ T,
        reference=task.reference / d,
        linear=task.linear * np.r_[d, np.ones(task.problem.u[-1].stop)],
    )


def _observed_error(problem: Problem, change: Callable[[Array], float], cost: float) -> float:
    """How far a cost moves, relatively, when `change` solves it again in other units."""
    changes = []
    for seed in range(2):
        try:
            changes.append(abs(change(_other_units(problem, seed))) / (abs(cost) or 1.0))
        except (AccuracyError, AssumptionError):
            return np.inf
        # A change far below the accuracy in question is no luck, and one far above needs no proof.
        if not 1e-3 < changes[-1] / _STATED < 1e3:
            break
    return float(max(changes))


def team_cost(solution: Solution, executor: Executor | None = None) -> TeamCost:
    """The sum of the sources' shares. Where its error bound is weak, the error is measured."""
    costs, terms = shares(solution.reactions, np.ones(1), executor)
    costs = costs[:, 0]
    value = float(costs.sum() + solution.problem.cost.constant)
    errors = [EPS + r.last.riccati.error + r.source.kalman.error for r in solution.reactions]
    bounds = np.where(terms > 0, errors, 0.0) * terms
    doubted = np.flatnonzero(bounds > _MARGIN * _STATED * np.maximum(costs, value / len(costs)))
    if not len(doubted):
        return TeamCost(value, 0.0)

    def change(d: Array) -> float:
        problem = _problem_in_units(solution.problem, d)
        solver = Solver(problem, local_designs(problem))
        again = solver.reactions((solution.reactions[i].schedule for i in doubted), executor)
        return float(shares(again, np.ones(1), executor)[0].sum() - costs[doubted].sum())

    return TeamCost(value, _observed_error(solution.problem, change, value))


def plan_cost(task: Manoeuvre, solution: Solution, mean: Mean, value: float) -> TeamCost:
    """The cost of a manoeuvre. Where rounding may have moved it, the error is measured."""
    e = np.abs(mean.x - task.reference)
    z = np.hstack([e[:-1], np.abs(mean.u)])
    terms = task.scale * np.sum(z @ abs(task.problem.cost.weight) * z)
    terms += e[-1] @ abs(task.terminal_weight) @ e[-1]
    is_far = EPS * terms > _MARGIN * _STATED * value
    bound = max(own.regulator.riccati.error + own.kalman.error for own in solution.local)
    if not is_far and bound <= _MARGIN * _STATED:
        return TeamCost(value, 0.0)

    def change(d: Array) -> float:
        other = _task_in_units(task, d)
        _, _, outcome = horizon.solve(
            other, local_designs(other.problem), solution.network, solution.strictly_proper
        )
        return outcome.cost - value

    error = _observed_error(task.problem, change, value)
    return TeamCost(value, error, _FAR_ORIGIN if is_far else _HIDDEN_MODE)
