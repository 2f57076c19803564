"""The regulator of a set of agents that act together, and each agent's Kalman filter."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from .._base import limits, linalg
from .._base.arrays import Array, indices
from .._base.errors import AccuracyError, AssumptionError
from .._base.progress import progress_bar
from .._base.threads import threads_for
from . import obstacles, weights
from .riccati import NoSolutionError, Problem, Solution, ric
from .statement import Statement, listing, owners

Members = tuple[int, ...]


def control_problem(team: Statement, members: Members) -> Problem:
    """The LQ problem in which only `members` move."""
    x, u = indices(team.x[i] for i in members), indices(team.u[i] for i in members)
    entries, n = np.r_[x, team.nstates + u], len(x)
    W = team.weight[entries][:, entries].toarray()
    A = linalg.block_diag([team.agents[i].A for i in members])
    B = linalg.block_diag([team.agents[i].B for i in members])
    return Problem(A, B, W[:n, :n], W[n:, n:], W[:n, n:], team.discrete)


@dataclass(frozen=True, eq=False)
class Subteam:
    """`(X, F) = ric(A, B, C1, D12)` for some agents, in rising order."""

    team: Statement
    members: Members
    solution: Solution

    @cached_property
    def x(self) -> Array:
        """Its entries of the team's state."""
        return indices(self.team.x[i] for i in self.members)

    @cached_property
    def u(self) -> Array:
        return indices(self.team.u[i] for i in self.members)

    def states_of(self, agents: Iterable[int]) -> Array:
        """Where some agents' states are among its own."""
        return np.searchsorted(self.x, indices(self.team.x[i] for i in agents))

    def inputs_of(self, agents: Iterable[int]) -> Array:
        return np.searchsorted(self.u, indices(self.team.u[i] for i in agents))

    @cached_property
    def problem(self) -> Problem:
        return control_problem(self.team, self.members)

    @cached_property
    def Ac(self) -> Array:
        return self.problem.A + self.problem.B @ self.solution.F

    @cached_property
    def compliance(self) -> Array:
        """`R^-1`, or in discrete time `(R + B'XB)^-1`."""
        return linalg.solve_positive(self.problem.curvature(self.solution.X), np.eye(len(self.u)))

    @cached_property
    def steering(self) -> Array:
        """`R^-1 B'`, which turns a costate into an input."""
        return self.compliance @ self.problem.B.T

    @cached_property
    def Winf(self) -> Array:
        """The Gramian of `B R^-1 B'` along `Ac`, over an infinite horizon."""
        G = linalg.symmetric(self.problem.B @ self.steering)
        return linalg.lyapunov(self.Ac, G, discrete=self.team.discrete)

    def flow(self, length: Array) -> Array:
        """How `Ac` moves the state in `length` seconds or samples, or in each of several."""
        if not self.team.discrete:
            return linalg.expm(self.Ac, length)
        modes = self.solution.modes
        memory = linalg.FORGOTTEN / -np.log(max(np.abs(modes).max(), 0.5)) + len(modes)
        steps = np.minimum(length, memory).astype(int)
        powers = [np.linalg.matrix_power(self.Ac, k) for k in steps.ravel()]
        return np.reshape(powers, steps.shape + self.Ac.shape)


def _ill_conditioned(what: str, error: NoSolutionError) -> AccuracyError:
    return AccuracyError(
        f"the Riccati equation for {what} cannot be solved in double precision ({error}). A mode "
        "is all but unreachable, unseen or unweighted; bring the weights, the noise intensities or "
        "the time constants closer together"
    )


def _require_weighted(team: Statement, members: Members, problem: Problem) -> None:
    with threads_for(len(problem.A)):
        if (mode := obstacles.unweighted_mode(problem)) is None:
            return
    owner = np.array(members)[owners(len(team.agents[i].A) for i in members)]
    moving = [team.agents[i].name for i in np.unique(owner[mode.states])]
    boundary = "unit circle" if team.discrete else "imaginary axis"
    cause = (
        " They can drift together at no cost, as in a formation cost on relative positions alone."
        " Add a small weight on the absolute position of at least one of them (the leader, say)"
        if len(moving) > 1
        else " Add a weight in Q, however small, on a state that shows this mode"
    )
    raise AssumptionError(
        f"the cost leaves a mode of {listing(moving)} on the {boundary} unweighted ({mode}), so "
        f"no stabilizing controller is optimal.{cause}"
    )


def require_input_weight(team: Statement) -> None:
    n = team.nstates
    if len(where := weights.singular_at(team.weight[n:][:, n:])):
        owner = owners(len(a.inputs) for a in team.agents)
        raise AssumptionError(
            f"R (that is, D12' D12) is singular: an input of "
            f"{listing(team.agents[i].name for i in owner[where])} costs nothing, so the optimal "
            "gain is infinite. Give every input a positive weight"
        )


def alone(team: Statement, i: int) -> Subteam:
    """The regulator of one agent."""
    problem, name = control_problem(team, (i,)), team.agents[i].name
    if mode := obstacles.unreachable_mode(problem):
        raise AssumptionError(
            f"agent {name!r} is not stabilizable: its inputs cannot move its mode at {mode}. Add "
            "an actuator that does, or remove that mode from the model"
        )
    _require_weighted(team, (i,), problem)
    try:
        return Subteam(team, (i,), ric(problem))
    except NoSolutionError as error:
        raise _ill_conditioned(f"the regulator of agent {name!r}", error) from None


def together(
    team: Statement, sets: Iterable[Members], executor: Executor | None = None
) -> dict[Members, Subteam]:
    """The regulators of several sets of agents. Each Riccati equation is solved once."""
    ordered = sorted(set(sets), key=len, reverse=True)
    sizes = np.array([sum(len(team.agents[i].A) for i in members) for members in ordered], float)
    limits.RICCATI.check(sizes.max(initial=0.0))
    limits.STORED.check(np.square(sizes).sum())
    # A motion that is free for some agents is free for any set that holds them.
    screened: list[set[int]] = []
    for members in ordered:
        if not any(larger.issuperset(members) for larger in screened):
            _require_weighted(team, members, control_problem(team, members))
            screened.append(set(members))
    futures = [executor.submit(ric, control_problem(team, m)) for m in ordered] if executor else []
    solved = {}
    try:
        with progress_bar("Riccati equations", total=len(ordered)) as bar:
            for k, members in enumerate(ordered):
                solution = futures[k].result() if futures else ric(control_problem(team, members))
                solved[members] = Subteam(team, members, solution)
                bar.update()
    except NoSolutionError as error:
        who = listing(team.agents[i].name for i in members)
        raise _ill_conditioned(f"the joint regulator of {who}", error) from None
    finally:
        for future in futures:
            future.cancel()
    return solved


@dataclass(frozen=True, eq=False)
class Kalman:
    """`(Y, L') = ric(A', C', B1', D21')`, and the intensity `V` of the innovation.

    In discrete time this is the predictor, and `xhat + update @ e` is the filtered estimate.
    """

    Y: Array
    L: Array
    V: Array
    update: Array


def kalman(team: Statement, i: int) -> Kalman:
    """The filter of one agent."""
    agent, n = team.agents[i], len(team.agents[i].A)
    rows = team.noise[np.r_[indices([team.x[i]]), team.nstates + indices([team.y[i]])]]
    W = (rows @ rows.T).toarray()
    if len(weights.singular_at(scipy.sparse.csr_array(W[n:, n:]))):
        raise AssumptionError(
            f"agent {agent.name!r} has a noise-free sensor: RN (that is, D21 D21') is singular, so "
            "the optimal filter gain is infinite. Give every measurement some noise of its own"
        )
    dual = Problem(agent.A.T, agent.C.T, W[:n, :n], W[n:, n:], W[:n, n:], team.discrete)
    if mode := obstacles.unreachable_mode(dual):
        raise AssumptionError(
            f"agent {agent.name!r} is not detectable: its measurements do not show its mode at "
            f"{mode}. Add a sensor that does, or remove that mode from the model"
        )
    if mode := obstacles.unweighted_mode(dual):
        raise AssumptionError(
            f"no process noise drives the marginally stable mode of agent {agent.name!r} at "
            f"{mode}, so no stable filter is optimal. Add noise, however small, to that mode "
            "(QN and G, or B1)"
        )
    try:
        solution = ric(dual)
    except NoSolutionError as error:
        raise _ill_conditioned(f"the Kalman filter of agent {agent.name!r}", error) from None
    Y, V = solution.X, dual.curvature(solution.X)
    update = linalg.solve_positive(V, agent.C @ Y).T * team.discrete
    return Kalman(Y, solution.F.T, V, update)
