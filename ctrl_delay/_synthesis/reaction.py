"""The team's optimal reaction to one agent's Kalman innovation.

It runs in stages. In each, the agents that may act steer towards the cost to go of the next. A
common delay has two stages: the agent alone, and then all its descendants.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base import limits, linalg
from .._base.arrays import Array
from .._base.stacks import symmetric
from .._base.threads import one_thread
from .._core.channels import Exponential, Kernel
from .._core.model import Model
from .._problem.problem import Problem
from . import hamiltonian
from .local import Local
from .lq import LQ
from .regulators import Members, Regulator
from .schedule import Schedule
from .stages import Stages, Step, backwards, stages_of


@dataclass(frozen=True, eq=False)
class Impulse:
    """How an impulse in each entry of a signal moves the source's estimate of `[x; d]`.

    In discrete time that is `now` at its own sample, and `after` at the next. In continuous time
    `now` is zero. For the innovation, `after` is `-L`.
    """

    now: Array
    after: Array


@dataclass(frozen=True, eq=False)
class Reaction:
    """The response of `v = u - Floc xhat` to an impulse, on the inputs of the schedule's members.

    Time counts from the event, and u is the input as applied. `regulator_of` solves the Riccati
    equation of a set of agents; the cost needs only that of the `last` stage.
    """

    problem: Problem
    local: Sequence[Local]
    schedule: Schedule
    last: Regulator
    regulator_of: Callable[[list[Members]], list[Regulator]]
    impulse: Impulse

    @property
    def source(self) -> Local:
        return self.local[self.schedule.source]

    @property
    def tail_start(self) -> float:
        """When the last member can act; from then on the reaction is a state-space system."""
        return float(self.schedule.earliest.max())

    def stages(self, factors: Array) -> Stages | None:
        """The stages before the last, with all times multiplied by each factor."""
        if len(self.schedule.stages) == 1:
            return None
        return stages_of(self.problem, self.local, self.schedule, self.last, factors)

    def local_gain(self, members: Array) -> Array:
        """`Floc`: what some agents would do with their own estimates alone."""
        return linalg.block_diag([self.local[j].regulator.F for j in members.tolist()])

    def _at_start(self, stages: Stages | None) -> tuple[Array, Array]:
        """The entries of the source's `[x; d]` that the first stage has, and where it has them."""
        n = len(self.source.agent.A)
        if stages is None:
            return np.arange(n), self.last.states_of(self.schedule.members[:1])
        count = stages.noffsets(0)
        return np.arange(n + count), (np.arange(n + count) + count) % (n + count)

    def _first_sample(self, stages: Stages | None, P: Array) -> tuple[Array, Array, Array]:
        """In discrete time: the input at sample 0, the state at sample 1, and the cost matrix."""
        agent, n = self.source.agent, len(self.source.agent.A)
        entries, places = self._at_start(stages)
        if stages is None:
            lq = whole = self.last.lq
            inputs, own = slice(None), self.last.inputs_of(self.schedule.members[:1])
            cross = np.vstack([whole.N[places], whole.R[own[agent.offsets]]])
        else:
            lq, whole, inputs = stages.problem(0), stages.lq, stages.inputs[0]
            cross = np.vstack([whole.N[:n], whole.R[agent.offsets]])
        after = self.impulse.after[entries]
        free = P[..., places] @ after
        slope = cross[:, inputs].T @ self.impulse.now + lq.B.T @ free
        if stages is None:
            u = -self.last.inverse_curvature @ slope
        else:
            u = -linalg.solve_positive(lq.curvature(P), slope)
        x = lq.B @ u
        x[..., places, :] += after
        return u, x, after.T @ free[..., places, :] + slope.mT @ u

    def cost(self, stages: Stages | None, P: Array | None) -> tuple[Array, float]:
        """The source's share of the cost in each case, and the size of the terms that sum to it.

        The share is `trace(C1 Y C1') + trace(L' P L V)`, with `P` the cost to go at the start.
        """
        kalman = self.source.kalman
        P = self.last.X[None] if P is None else P
        entries, places = self._at_start(stages)
        after = self.impulse.after[entries]
        own = P[:, places[:, None], places]
        energy = (
            self._first_sample(stages, P)[2]
            if self.problem.time.discrete
            else after.T @ own @ after
        )
        errors = estimation_terms(self.source)
        size = np.abs(errors).sum() + np.vdot(
            abs(after).T @ abs(own).max(axis=0) @ abs(after), abs(kalman.V)
        )
        return errors.sum() + (energy * kalman.V).sum(axis=(1, 2)), float(size)

    @cached_property
    def _passes(self) -> tuple[Stages | None, Array, list[Step]]:
        """The stages, the cost to go at the start, and the step over each."""
        if (stages := self.stages(np.ones(1))) is None:
            return None, self.last.X, []
        steps: list[Step] = []
        (P,) = backwards([stages], steps)
        return stages, P[0], steps[::-1]

    def _size_of(self, k: int) -> int:
        """The number of states that move in stage k."""
        moving = self.schedule.members[: self.schedule.stages[k].moving]
        return int(self.problem.nstates[moving].sum())

    def _into_last(self, x: Array) -> Array:
        """The last stage's state, from the schedule's order to that of its regulator."""
        ordered = np.empty(x.shape)
        ordered[self.last.states_of(self.schedule.members)] = x
        return ordered

    @cached_property
    def _states(self) -> list[Array]:
        """In continuous time, the state at the start of each stage."""
        stages, _, steps = self._passes
        entries, places = self._at_start(stages)
        size = len(self.last.X) if stages is None else len(stages.units_of(0))
        x = np.zeros((size, self.impulse.after.shape[1]))
        x[places] = self.impulse.after[entries]
        states = [x]
        if stages is not None:
            for k, step in enumerate(steps):
                states.append(stages.leaving(k, step.Phi @ states[-1], self._size_of(k + 1)))
            states[-1] = self._into_last(states[-1])
        return states

    def _correction(self, stages: Stages, k: int) -> tuple[Array, Array]:
        """The maps to v of the moving members from the state and the input of stage k."""
        moving = self.schedule.members[: self.schedule.stages[k].moving]
        identity = np.eye(stages.inputs[k].stop)
        offsets = identity[:, stages.offsets[: stages.noffsets(k)]]
        return np.hstack([offsets, -self.local_gain(moving)]), identity[:, stages.inputs[k]]

    def _regulated_kernel(self, k: int, regulator: Regulator, length: float) -> Kernel:
        """A stage in which all who move act: `Ac` decays from its start, and `Ac'` from its end."""
        P, Phi, _ = self._passes[2][k]
        moving = self.schedule.members[: self.schedule.stages[k].moving]
        order, rows = np.argsort(regulator.states_of(moving)), regulator.inputs_of(moving)
        x = self._states[k]
        costate = (P[np.ix_(order, order)] - regulator.X) @ (Phi @ x)[order]
        Ac, W = regulator.Ac, regulator.gramian
        Fv = (regulator.F - self.local_gain(np.sort(moving)))[rows]
        late = Exponential(Ac.T, costate, -Fv @ W - regulator.costate_gain[rows], from_end=True)
        if not Fv.any():
            return Kernel(length, (late,))
        early = Exponential(Ac, x[order] + W @ linalg.expm(Ac, length).T @ costate, Fv)
        return Kernel(length, (early, late))

    @cached_property
    @one_thread
    def kernels(self) -> list[Kernel]:
        """In continuous time, v of the moving members during each stage but the last."""
        stages, _, steps = self._passes
        if stages is None:
            return []
        early = self.schedule.stages[:-1]
        sets = [tuple(sorted(self.schedule.acting(s).tolist())) for s in early if not s.waits]
        regulators = iter(self.regulator_of(sets))
        found = []
        for k, (stage, length) in enumerate(zip(early, stages.lengths[:, 0].tolist())):
            if not stage.waits:
                found.append(self._regulated_kernel(k, next(regulators), length))
                continue
            # A source that cannot act may leave the stage without a Riccati solution.
            x, (P, Phi, P_start) = self._states[k], steps[k]
            ends = np.vstack([x, P_start @ x]), np.vstack([Phi @ x, P @ Phi @ x])
            lq, units = stages.problem(k), stages.units_of(k)
            found.append(hamiltonian.kernel(lq, units, length, *ends, *self._correction(stages, k)))
        return found

    @cached_property
    @one_thread
    def _samples(self) -> tuple[Array, Array, Array]:
        """In discrete time: v and the source's `[x; d]` up to `tail_start`, and the next x."""
        stages, P, steps = self._passes
        members, count = self.schedule.members, int(self.tail_start) + 1
        limits.SAMPLED.check(count)
        u, x, _ = self._first_sample(stages, P)
        if stages is None:
            return u[None, self.last.inputs_of(members)], np.zeros(0), x
        v = np.zeros((count + 1, len(self.last.u), x.shape[1]))
        v[0, stages.inputs[0]] = u
        own = np.zeros((count + 1, *self.impulse.after.shape))
        n, now = len(self.source.agent.A), 1
        for k, step in enumerate(steps):
            lq, (from_state, from_input) = stages.problem(k), self._correction(stages, k)
            for F in _gains(lq, step.P_end, int(stages.lengths[k, 0])):
                v[now, : len(from_state)] = (from_state + from_input @ F) @ x
                own[now, :n] = x[stages.noffsets(k) :][:n]
                x = (lq.A + lq.B @ F) @ x
                now += 1
            x = stages.leaving(k, x, self._size_of(k + 1))
        own[now, :n] = x[:n]
        own[1:, n:] = self.impulse.after[n:]
        x = self._into_last(x)
        if now < count:
            v[now] = self._tail_gain[self.last.inputs_of(members)] @ x
            x = self.last.Ac @ x
        return v[:count], own[:count], x

    def taps(self, commanded: bool) -> Array:
        """In discrete time, v at the samples from 0 to `tail_start`.

        A command is computed from a prediction that the innovation reaches one sample after the
        dead time. Until then, what the source must add to it is all of its input.
        """
        v, own, _ = self._samples
        if commanded and (wait := int(self.source.agent.dead_time)):
            v = v.copy()
            gain, rows = self.source.gain, len(self.source.gain)
            v[: wait + 1, :rows] += gain @ own[: wait + 1]
            v[: int(self.schedule.acts[0]), :rows] = 0
        return v

    @cached_property
    def _tail_gain(self) -> Array:
        """`F - Floc` of the last stage."""
        return self.last.F - self.local_gain(np.array(self.last.members))

    def tail(self, commanded: bool) -> Model:
        """The reaction from `tail_start` on, with the states and the outputs of the last regulator.

        Agents with the same descendants share its A and C.
        """
        D = np.zeros((len(self.last.u), self.impulse.after.shape[1]))
        if self.problem.time.discrete:
            D[self.last.inputs_of(self.schedule.members)] = self.taps(commanded)[-1]
        if len(self.last.members) == 1:
            return Model.static(D)
        x = self._samples[2] if self.problem.time.discrete else self._states[-1]
        return Model(self.last.Ac, x, self._tail_gain, D)


def _gains(lq: LQ, P: Array, count: int) -> list[Array]:
    """The gain at each of `count` samples before the cost to go is `P`."""
    gains = []
    for _ in range(count):
        gains.append(F := lq.gain(P))
        P = symmetric(lq.Q + lq.A.T @ P @ lq.A + (lq.A.T @ P @ lq.B + lq.N) @ F)
    return gains[::-1]


def estimation_terms(own: Local) -> Array:
    """The terms of `trace(C1 Y C1')`: what an agent's noise costs before anyone can react."""
    lq, agent = own.regulator.lq, own.agent
    weight = lq.weight[np.ix_(*[agent.weighted_entries] * 2)] if len(agent.offsets) else lq.Q
    return weight * (own.kalman.Y + agent.noise.direct @ agent.noise.direct.T)
