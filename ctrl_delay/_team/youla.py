"""Controllers as local LQG loops around a stable parameter from innovations e to corrections v.

Every agent runs `u = F_i xhat + v`. The innovations do not depend on v, so the closed loop is
affine in the parameter, and stable whenever the parameter is.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import limits, linalg
from .._base.arrays import Array, indices
from .._base.threads import one_thread
from .._core import algebra
from .._core.model import Model
from .._numerics.sampling import shift_register
from .._systems.delay_system import as_system
from .reaction import Reaction, local_gain
from .subteam import Members
from .team import Team

Part = tuple[Model, Array, Array]


def _early(reaction: Reaction, e: Array, late: Array) -> list[Part]:
    """The reaction before its last stage, and the innovation delayed until that stage."""
    if reaction.team.dt:
        taps = np.pad(reaction.taps, ((0, 1), (0, len(e)), (0, 0)))
        taps[-1, -len(e) :] = np.eye(len(e))
        return [(shift_register(taps), np.r_[reaction.stages[-1].u, late], e)]
    parts = [(Model.delay(float(reaction.times[-1]), len(e)), late, e)]
    for kernel, stage, start in zip(reaction.kernels, reaction.stages, reaction.times):
        piece = algebra.product(Model.of_channels(kernel), Model.delay(float(start), len(e)))
        parts.append((piece, stage.u, e))
    return parts


@one_thread
def optimal_parameter(team: Team, reactions: Sequence[Reaction]) -> Model:
    """The optimal map from e to v. Agents with the same descendants share one state."""
    m, p = sum(team.ncon), sum(team.nmeas)
    e = [indices([part]) for part in team._statement.y]
    sharing: dict[Members, list[Reaction]] = {}
    for reaction in reactions:
        sharing.setdefault(reaction.stages[-1].members, []).append(reaction)
    size = sum(len(group[0].stages[-1].x) for group in sharing.values())
    if team.dt:
        limits.SAMPLED.check(size + sum(r.times[-1] * len(e[r.agent]) for r in reactions))
    else:
        limits.DENSE.check(size + sum(len(stage.u) for r in reactions for stage in r.stages[:-1]))
    early = [part for r in reactions for part in _early(r, e[r.agent], m + e[r.agent])]
    tails = [(Model.static(np.eye(m)), np.arange(m), np.arange(m))]
    for group in sharing.values():
        each = [reaction.tail for reaction in group]
        B, D = np.hstack([tail.B for tail in each]), np.hstack([tail.D for tail in each])
        late = m + np.concatenate([e[reaction.agent] for reaction in group])
        tails.append((replace(each[0], B=B, D=D), group[0].stages[-1].u, late))
    parameter = algebra.product(
        algebra.placed(tails, (m, m + p)), algebra.placed(early, (m + p, p))
    )
    return replace(parameter, cancelled=cancelled_modes(team, reactions))


def cancelled_modes(team: Team, reactions: Sequence[Reaction]) -> Array:
    """The modes of `A_i + B_i F_i`, which the optimal reaction cancels unless i is alone."""
    heard = [r.agent for r in reactions if len(r.stages[-1].members) > 1]
    return np.concatenate([np.zeros(0), *(team._alone[i].solution.modes for i in heard)])


def _local_loops(team: Team) -> tuple[Array, ...]:
    """Block-diagonal `A`, `B`, `C`, `F` and `L`."""
    limits.DENSE.check(2 * team._statement.nstates)
    agents = team._statement.agents
    A, B, C = (linalg.block_diag([getattr(agent, M) for agent in agents]) for M in "ABC")
    L = linalg.block_diag([kalman.L for kalman in team._filters])
    return A, B, C, local_gain(team, tuple(range(len(team)))), L


def controller(team: Team, parameter: Model, name: str) -> Any:
    """The system from y to u."""
    A, B, C, F, L = _local_loops(team)
    m, p, statement = len(F), len(C), team._statement
    # From [y; v] to [u; e], with xhat as the state.
    D = np.block([[np.zeros((m, p)), np.eye(m)], [np.eye(p), np.zeros((p, m))]])
    observers = Model(A + B @ F + L @ C, np.hstack([-L, B]), np.vstack([F, -C]), D)
    model = algebra.star(observers, parameter, m, p)
    signals = {"inputs": statement.labels("outputs"), "outputs": statement.labels("inputs")}
    # python-control does not balance a StateSpace before it evaluates it.
    return as_system(model.balanced, team.dt, name=name, **signals)


def closed_loop(team: Team, parameter: Model, name: str) -> Any:
    """The system from w to z, with no delay inside a loop."""
    A, B, C, F, L = _local_loops(team)
    (m, n), p, statement = F.shape, len(C), team._statement
    (C1, D12), (B1, D21) = (
        np.hsplit(statement.cost.toarray(), [n]),
        np.vsplit(statement.noise.toarray(), [n]),
    )
    # From [w; v] to [z; e], with x and the estimation error x - xhat as the states.
    loops = Model(
        np.block([[A + B @ F, -B @ F], [np.zeros((n, n)), A + L @ C]]),
        np.block([[B1, B], [B1 + L @ D21, np.zeros((n, m))]]),
        np.block([[C1 + D12 @ F, -D12 @ F], [np.zeros((p, n)), C]]),
        np.block([[np.zeros((len(C1), B1.shape[1])), D12], [D21, np.zeros((p, m))]]),
    )
    model = algebra.star(loops, parameter, m, p)
    states = statement.labels("states")
    states += [f"{label}_error" for label in states]
    states += [f"xi[{k}]" for k in range(model.nstates - 2 * n)]
    signals = {"inputs": list(statement.w_labels), "outputs": list(statement.z_labels)}
    return as_system(model, team.dt, name=name, states=states, **signals)
