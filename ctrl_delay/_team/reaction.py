"""The team's optimal reaction to one agent's Kalman innovation.

The news spreads in stages. In each, the agents that it has reached steer towards the cost to go
of the next. A common delay has two stages: the agent alone, and then all its descendants.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base import limits, linalg
from .._base.arrays import Array
from .._core.channels import Exponential, Kernel
from .._core.model import Model
from .subteam import Members, Subteam
from .team import Team


def stage_members(groups: list[list[int]]) -> list[Members]:
    """Who acts in each stage, given who joins in it."""
    reached: list[int] = []
    return [tuple(reached := sorted(reached + group)) for group in groups]


def local_gain(team: Team, members: Members) -> Array:
    """`Floc`: what the members would do with their own estimates alone."""
    return linalg.block_diag([team._alone[i].solution.F for i in members])


def _transposed(M: Array) -> Array:
    return M.swapaxes(-2, -1)


@dataclass(frozen=True, eq=False)
class Reaction:
    """Stage k starts at `times[k]`, when `groups[k]` joins and `stages[k]` acts.

    `times` may have a second axis, to price many delays at once; only `cost` allows that.
    The reaction is the response of `v = u - Floc xhat` to an impulse in the innovation.
    """

    team: Team
    agent: int
    times: Array
    groups: list[list[int]]
    stages: list[Subteam]
    strictly_proper: bool = False

    @property
    def lengths(self) -> Array:
        """The lengths of all stages but the last. The first sample is a stage of its own."""
        starts = np.maximum(self.times, 1) if self.team.dt else self.times
        return np.diff(starts, axis=0)

    def _embedding(self, k: int) -> Array:
        """Where the states of stage k are among those of the next."""
        return np.searchsorted(self.stages[k + 1].x, self.stages[k].x)

    def _backwards(self) -> tuple[Array, list[tuple[Array, Array]]]:
        """The cost to go `P` at the start, and `(M, Phi)` for each stage but the last."""
        P, steps = self.stages[-1].solution.X, []
        for k, length in reversed(list(enumerate(self.lengths))):
            stage, own = self.stages[k], self._embedding(k)
            X, flow = stage.solution.X, stage.flow(length)
            M = P[..., own[:, None], own] - X
            W = stage.Winf - flow @ stage.Winf @ _transposed(flow)
            d = linalg.balancing(stage.Winf @ np.abs(M).reshape(-1, *X.shape).max(axis=0))
            mixing = linalg.rescaled(np.eye(len(X)) + W @ M, d)
            Phi = np.linalg.solve(mixing, flow / d[:, None]) * d[:, None]
            P = X + _transposed(flow) @ M @ Phi
            steps.append((M, Phi))
        return P, steps[::-1]

    def _first_sample(self, P: Array) -> tuple[Array, Array, Array]:
        """In discrete time: the input at sample 0, the state at sample 1, and the cost matrix."""
        kalman, stage = self.team._filters[self.agent], self.stages[0]
        own, p = stage.states_of([self.agent]), stage.problem
        x = np.zeros((len(p.A), kalman.L.shape[1]))
        x[own] = -kalman.L
        pull = p.N[own].T @ kalman.update + p.B.T @ (P @ x)
        if self.strictly_proper:
            u = np.zeros(pull.shape)
        elif len(self.stages) == 1:
            u = -stage.compliance @ pull
        else:
            u = -linalg.solve_positive(p.curvature(P), pull)
        return u, x + p.B @ u, x.T @ P @ x + _transposed(pull) @ u

    @cached_property
    def cost(self) -> Array:
        """This agent's share of the cost: its estimation error, and the reaction."""
        kalman, (P, _) = self.team._filters[self.agent], self._backwards()
        if self.team.dt:
            energy = self._first_sample(P)[2]
        else:
            own = self.stages[0].states_of([self.agent])
            energy = kalman.L.T @ P[..., own[:, None], own] @ kalman.L
        return estimation_cost(self.team, self.agent) + np.sum(energy * kalman.V, axis=(-2, -1))

    def _forwards(self) -> tuple[list[tuple[Array, Array]], Array, Array | None]:
        """`(x at the start, costate at the end)` by stage, the last stage's x, and any sample 0."""
        (P, steps), first = self._backwards(), None
        if self.team.dt:
            first, x, _ = self._first_sample(P)
        else:
            L = self.team._filters[self.agent].L
            x = np.zeros((len(P), L.shape[1]))
            x[self.stages[0].states_of([self.agent])] = -L
        ends = []
        for k, (M, Phi) in enumerate(steps):
            ends.append((x, M @ Phi @ x))
            x = np.zeros((len(self.stages[k + 1].x), x.shape[1]))
            x[self._embedding(k)] = Phi @ ends[-1][0]
        return ends, x, first

    def _correction(self, stage: Subteam) -> Array:
        """`F - Floc`."""
        return stage.solution.F - local_gain(self.team, stage.members)

    @cached_property
    def kernels(self) -> list[Kernel]:
        """In continuous time, the reaction during each stage but the last."""
        found = []
        for stage, length, (x, q) in zip(self.stages, self.lengths, self._forwards()[0]):
            Fv = self._correction(stage)
            late = Exponential(stage.Ac.T, q, -Fv @ stage.Winf - stage.steering, from_end=True)
            early = Exponential(stage.Ac, x + stage.Winf @ stage.flow(length).T @ q, Fv)
            found.append(Kernel(float(length), (early, late) if Fv.any() else (late,)))
        return found

    @cached_property
    def taps(self) -> Array:
        """In discrete time, the reaction before the last stage, on the inputs of that stage."""
        (ends, _, first), last = self._forwards(), self.stages[-1]
        limits.SAMPLED.check(self.times[-1])
        taps = np.zeros((int(self.times[-1]), len(last.u), len(self.team._filters[self.agent].V)))
        now = 1
        for stage, length, (x, q) in zip(self.stages, self.lengths.astype(int), ends):
            rows, Fv = last.inputs_of(stage.members), self._correction(stage)
            costates = [q]
            for _ in range(length):
                costates.append(stage.Ac.T @ costates[-1])
            free = x + stage.Winf @ costates[-1]
            for k in range(length):
                state = free - stage.Winf @ costates[length - k]
                taps[now + k, rows] = Fv @ state - stage.steering @ costates[length - k - 1]
                free = stage.Ac @ free
            now += length
        if len(taps):
            taps[0, last.inputs_of(self.stages[0].members)] = first
        return taps

    @property
    def tail(self) -> Model:
        """The reaction from the start of the last stage on; agents that share it share A and C."""
        last, (_, x, first) = self.stages[-1], self._forwards()
        Ac, Fv = last.Ac, self._correction(last)
        if first is None:
            tail = Model(Ac, x, Fv, np.zeros((len(Fv), x.shape[1])))
        else:
            tail = Model(Ac, Ac @ x, Fv, Fv @ x) if self.times[-1] else Model(Ac, x, Fv, first)
        return tail if len(last.members) > 1 else Model.static(tail.D)


def estimation_cost(team: Team, i: int) -> float:
    """`trace(C1 Y C1')`: what agent i's noise costs before anyone can react."""
    return float(np.sum(team._alone[i].problem.Q * team._filters[i].Y))
