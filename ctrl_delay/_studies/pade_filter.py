"""One agent's reaction when the delays are replaced by Padé approximants, and its true cost."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base import limits, linalg
from .._base.arrays import Array
from .._base.errors import AccuracyError
from .._core import algebra
from .._core.model import Model
from .._numerics.pade import pade_delay
from .._problem.problem import owners
from .._synthesis.lq import LQ, control_problem
from .._synthesis.regulators import Members
from .._synthesis.riccati import Failure, ric
from .._synthesis.solution import Solver

# A true cost is accepted once a pass of refinement moves it by less than this fraction.
_SETTLED = 1e-8
_PASSES = 4


def ill_conditioned(order: int) -> AccuracyError:
    return AccuracyError(
        f"the Padé design of order {order} cannot be computed in double precision: the "
        "approximant's poles are too far from the plant's. Lower the order"
    )


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Some agents under `u = Floc x + v`, whose v pass the approximants of the given delays."""

    team: Solver
    members: Members
    delays: tuple[float, ...]
    order: int

    @property
    def nstates(self) -> int:
        delayed = np.count_nonzero(self.for_inputs(self.delays))
        return int(self.team.problem.nstates[list(self.members)].sum() + self.order * delayed)

    def for_inputs(self, values: Array | tuple[float, ...]) -> Array:
        """A value for each member, repeated for each of its inputs."""
        return np.repeat(values, self.team.problem.ncon[list(self.members)])

    @cached_property
    def _plant(self) -> tuple[LQ, Array]:
        limits.RICCATI.check(self.nstates)
        gains = [self.team.local[j].regulator.F for j in self.members]
        return control_problem(self.team.problem, np.array(self.members)), linalg.block_diag(gains)

    def driven_by(self, A: Array, C: Array) -> tuple[Array, Array]:
        """The dynamics of `[x; xi]` when `xi' = A xi` and `v = C xi`, and its map to `[x; u]`."""
        p, Floc = self._plant
        T = np.block([[np.eye(len(p.A)), np.zeros((len(p.A), len(A)))], [Floc, C]])
        return np.vstack([np.hstack([p.A, p.B]) @ T, np.pad(A, ((0, 0), (len(p.A), 0)))]), T

    def staggered_weight(self, A: Array, T: Array, arrival: Array) -> Array:
        """The weight on the Gramian along `A`, if each member's rows of `T` begin at its arrival.

        Between two arrivals, every delayed row is an output of one copy of the state.
        """
        problem = self.team.problem
        members = list(self.members)
        times = arrival[np.r_[owners(problem.nstates[members]), owners(problem.ncon[members])]]
        starts = np.unique(times[np.isfinite(times)])
        W = self._plant[0].weight
        C = np.zeros(T.shape)
        total = np.zeros(A.shape)
        for start, length in zip(starts, np.diff(starts, append=np.inf)):
            C[times == start] = T[times == start]
            total += C.T @ W @ C
            if np.isfinite(length):
                C = C @ linalg.expm(A, length)
                total -= C.T @ W @ C
        return total

    @cached_property
    def approximants(self) -> Model:
        delays = self.for_inputs(self.delays)
        return algebra.stack([pade_delay(tau, self.order if tau else 0) for tau in delays])

    @cached_property
    def optimum(self) -> tuple[Array, Array, Array]:
        """`X`, the gain that gives v, and the closed loop."""
        p, Floc = self._plant
        pade = self.approximants
        # With u as the input, the approximants' states have no weight, and not one of rounding.
        # Their feedthrough is 1 or -1, so v = D (u - known @ [x; their states]).
        known = np.hstack([Floc, pade.C])
        into = pade.B @ pade.D
        A = linalg.block_diag([p.A, pade.A])
        A[len(p.A) :] -= into @ known
        Q = np.pad(p.Q, (0, pade.nstates))
        N = np.pad(p.N, ((0, pade.nstates), (0, 0)))
        problem = LQ(A, np.vstack([p.B, into]), Q, p.R, N, p.time)
        # The approximants add only stable modes, which beside a short delay can look marginal.
        (solution,) = ric(LQ.stack([problem]), screen=False)
        if isinstance(solution, Failure):
            raise ill_conditioned(self.order)
        return solution.X, pade.D @ (solution.F - known), A + problem.B @ solution.F


@dataclass(frozen=True, eq=False)
class PadeFilter:
    """The rational map from one agent's innovation to the v that it asks of the members."""

    subproblem: Subproblem
    agent: int

    @cached_property
    def model(self) -> Model:
        team = self.subproblem.team
        members = self.subproblem.members
        _, F, closed = self.subproblem.optimum
        L = team.local[self.agent].kalman.L[: team.problem.nstates[self.agent]]
        first = int(team.problem.nstates[list(members[: members.index(self.agent)])].sum())
        start = np.pad(-L, ((first, len(closed) - first - len(L)), (0, 0)))
        return Model(closed, start, F, np.zeros((len(F), L.shape[1])))

    def _intensity(self, x: Array) -> Array:
        """That of the noise on a state which the innovation enters by `x`."""
        return x @ self.subproblem.team.local[self.agent].kalman.V @ x.T

    @property
    def predicted_cost(self) -> float:
        return float(np.sum(self.subproblem.optimum[0] * self._intensity(self.model.B)))

    def true_cost(self, arrival: Array) -> float:
        """The cost when each member gets its v at the given time, or never.

        The fast poles of a short delay's approximant cost digits, which more passes regain.
        """
        model = self.model
        A, T = self.subproblem.driven_by(model.A, model.C)
        weight = self.subproblem.staggered_weight(A, T, arrival)
        noise = self._intensity(np.vstack([model.B[: len(A) - model.nstates], model.B]))
        gramian = linalg.lyapunov(A, noise)
        for _ in range(_PASSES):
            correction = linalg.lyapunov(A, A @ gramian + gramian @ A.T + noise)
            gramian = gramian + correction
            cost = float(np.sum(weight * gramian))
            if abs(np.sum(weight * correction)) <= _SETTLED * max(cost, self.predicted_cost):
                return cost
        raise ill_conditioned(self.subproblem.order)
