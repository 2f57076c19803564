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
from .._team.reaction import local_gain
from .._team.riccati import NoSolutionError, Problem, ric
from .._team.subteam import Members, control_problem
from .._team.team import Team

# A true cost is accepted once a pass of refinement moves it by less than this fraction.
_SETTLED, _PASSES = 1e-8, 4


def spoilt(order: int) -> AccuracyError:
    return AccuracyError(
        f"the Padé design of order {order} cannot be computed in double precision: the "
        "approximant's poles are too far from the plant's. Lower the order"
    )


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Some agents under `u = Floc x + v`, whose v pass the approximants of the given delays."""

    team: Team
    members: Members
    delays: tuple[float, ...]
    order: int

    @property
    def nstates(self) -> int:
        nstates, ncon = self.team.nstates, self.team.ncon
        lags = sum(ncon[j] for j, delay in zip(self.members, self.delays) if delay)
        return sum(nstates[j] for j in self.members) + self.order * lags

    def for_inputs(self, values: Array | tuple[float, ...]) -> Array:
        """A value for each member, repeated for each of its inputs."""
        return np.repeat(values, np.take(self.team.ncon, self.members))

    @cached_property
    def _plant(self) -> tuple[Problem, Array]:
        limits.RICCATI.check(self.nstates)
        problem = control_problem(self.team._statement, self.members)
        return problem, local_gain(self.team, self.members)

    def driven_by(self, A: Array, C: Array) -> tuple[Array, Array]:
        """The dynamics and the weight of `[x; xi]` when `xi' = A xi` and `v = C xi`."""
        (p, Floc), extra = self._plant, len(A)
        T = np.block([[np.eye(len(p.A)), np.zeros((len(p.A), extra))], [Floc, C]])
        rates = np.vstack([np.hstack([p.A, p.B]) @ T, np.pad(A, ((0, 0), (len(p.A), 0)))])
        return rates, linalg.symmetric(T.T @ np.block([[p.Q, p.N], [p.N.T, p.R]]) @ T)

    @cached_property
    def approximants(self) -> Model:
        delays = self.for_inputs(self.delays)
        return algebra.stack([pade_delay(tau, self.order if tau else 0) for tau in delays])

    @cached_property
    def optimum(self) -> tuple[Array, Array, Array]:
        """`X`, the gain that gives v, and the closed loop."""
        (p, Floc), lags = self._plant, self.approximants
        # With u as the input, the approximants' states have no weight, and not one of rounding.
        # Their feedthrough is 1 or -1, so v = D (u - known @ [x; their states]).
        known, into = np.hstack([Floc, lags.C]), lags.B @ lags.D
        A = linalg.block_diag([p.A, lags.A])
        A[len(p.A) :] -= into @ known
        Q, N = np.pad(p.Q, (0, lags.nstates)), np.pad(p.N, ((0, lags.nstates), (0, 0)))
        problem = Problem(A, np.vstack([p.B, into]), Q, p.R, N, False)
        try:
            solution = ric(problem)
        except NoSolutionError:
            raise spoilt(self.order) from None
        return solution.X, lags.D @ (solution.F - known), A + problem.B @ solution.F


@dataclass(frozen=True, eq=False)
class PadeFilter:
    """The rational map from one agent's innovation to the v that it asks of the members."""

    subproblem: Subproblem
    agent: int

    @cached_property
    def model(self) -> Model:
        team, members = self.subproblem.team, self.subproblem.members
        L, (_, F, closed) = team._filters[self.agent].L, self.subproblem.optimum
        first = sum(np.take(team.nstates, members[: members.index(self.agent)]).tolist())
        start = np.pad(-L, ((first, len(closed) - first - len(L)), (0, 0)))
        return Model(closed, start, F, np.zeros((len(F), L.shape[1])))

    def _energy(self, x: Array, X: Array) -> float:
        return float(np.sum((x.T @ X @ x) * self.subproblem.team._filters[self.agent].V))

    def _cost_to_go(self, A: Array, Q: Array, state: Array) -> Array:
        """The fast poles of a short delay's approximant cost digits, which more passes regain."""
        X = linalg.lyapunov(A.T, Q)
        for _ in range(_PASSES):
            correction = linalg.lyapunov(A.T, A.T @ X + X @ A + Q)
            X = X + correction
            if abs(self._energy(state, correction)) <= _SETTLED * max(
                self._energy(state, X), self.predicted_cost
            ):
                return X
        raise spoilt(self.subproblem.order)

    @property
    def predicted_cost(self) -> float:
        return self._energy(self.model.B, self.subproblem.optimum[0])

    def true_cost(self, arrival: Array) -> float:
        """The cost when each member gets its v at the given time, or never.

        Between two arrivals, every delayed v is an output of one copy of the filter's state.
        """
        model, times = self.model, self.subproblem.for_inputs(arrival)
        starts, n = np.unique(times[np.isfinite(times)]), model.nstates
        n -= self.subproblem.approximants.nstates
        x, C, total = model.B[:n], np.zeros(model.C.shape), 0.0
        for start, length in zip(starts, np.diff(starts, append=np.inf)):
            C[times == start] = model.C[times == start]
            (A, Q), state = self.subproblem.driven_by(model.A, C), np.vstack([x, model.B])
            X = self._cost_to_go(A, Q, state)
            total += self._energy(state, X)
            if np.isfinite(length):
                flow = linalg.expm(A, length)
                total -= self._energy(flow @ state, X)
                x, C = flow[:n] @ state, C @ flow[n:, n:]
        return total
