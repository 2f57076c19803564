"""A team's cost, and whether double precision can give it to the stated accuracy."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from .._base import linalg
from .._base.arrays import Array
from .._base.errors import AccuracyError, AssumptionError, warn
from .._base.linalg import EPS
from .._problem.problem import Agent, Problem
from .local import local_designs
from .solution import Solution, Solver, shares

# The relative accuracy that the manual states.
_STATED = 1e-9

# Two roundings of one number can agree by luck, so a cost is doubted from this fraction of that.
_MARGIN = 0.3


@dataclass(frozen=True)
class TeamCost:
    """The optimal cost, and an estimate of its relative error."""

    value: float
    error: float

    def checked(self) -> float:
        """The value, with a warning if it is less accurate than stated."""
        if self.error > _MARGIN * _STATED:
            change = f"by {self.error:.0e} of its value" if self.error < 1 else "altogether"
            warn(
                f"the cost cannot be had to {_STATED:g} in double precision: it changes {change} "
                "with the units of the states. A mode is all but unreachable or unseen, as when "
                "two unstable modes nearly coincide; add an actuator or a sensor that tells them "
                "apart, or remove the mode from the model"
            )
        return self.value


def _in_units(agent: Agent, d: Array) -> Agent:
    rows = np.r_[d, np.ones(len(agent.offsets))][:, None]
    noise = replace(agent.noise, B1=agent.noise.B1 / rows, direct=agent.noise.direct / rows)
    return replace(
        agent, A=linalg.rescaled(agent.A, d), B=agent.B / d[:, None], C=agent.C * d, noise=noise
    )


def _in_other_units(problem: Problem, seed: int) -> Problem:
    """The same problem, on which every operation rounds differently."""
    d = np.random.default_rng(seed).uniform(0.7, 1.4, problem.x[-1].stop)
    agents = tuple(_in_units(agent, d[x]) for agent, x in zip(problem.agents, problem.x))
    T = scipy.sparse.diags_array(np.r_[d, np.ones(problem.u[-1].stop)], format="csr")
    return replace(problem, agents=agents, cost=replace(problem.cost, W=problem.cost.weight, T=T))


def _observed_error(
    solution: Solution, costs: Array, doubted: Array, executor: Executor | None
) -> float:
    """How far the doubted sources' cost moves when it is solved again in other units."""
    changes = []
    for seed in range(2):
        problem = _in_other_units(solution.problem, seed)
        try:
            solver = Solver(problem, local_designs(problem))
            again = solver.reactions((solution.reactions[i].schedule for i in doubted), executor)
            changes.append(abs(shares(again, np.ones(1), executor)[0].sum() - costs[doubted].sum()))
        except (AccuracyError, AssumptionError):
            return np.inf
        # A change far below the accuracy in question is no luck, and one far above needs no proof.
        if not 1e-3 < changes[-1] / (_STATED * costs.sum()) < 1e3:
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
    return TeamCost(
        value, _observed_error(solution, costs, doubted, executor) / (abs(value) or 1.0)
    )
