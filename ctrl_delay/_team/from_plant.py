"""Reading a problem in the habit of `control.h2syn`."""

import re
from typing import Any

import control as ct
import numpy as np
import scipy.sparse

from .._base.arrays import Array, real_array, slices
from .._base.errors import AssumptionError
from .._systems.operands import matrices_of
from .statement import Statement, agent_names, listing, make_agents, owners

# A coupling this small beside the agents' own entries is rounding.
_ROUNDING = 1e-14

# Two noises whose correlation is below this are independent.
_UNCORRELATED = 1e-12


def _sizes(value: Any, name: str) -> list[int]:
    array = np.atleast_1d(real_array(value, name).squeeze())
    if array.ndim != 1 or not array.size or (array != array.round()).any() or (array < 1).any():
        raise ValueError(f"{name} must be a list with a positive whole number for each agent")
    return array.astype(int).tolist()


def _own_blocks(
    M: Array, name: str, rows: list[int], columns: list[int], names: list[str]
) -> list[Array]:
    """The diagonal blocks of a matrix that must have no others."""
    blocks = [M[r, c].copy() for r, c in zip(slices(rows), slices(columns))]
    size = np.array([np.abs(block).max() for block in blocks])
    i, j = np.nonzero(M)
    to, source = owners(rows)[i], owners(columns)[j]
    coupled = (to != source) & (np.abs(M[i, j]) > _ROUNDING * np.minimum(size[to], size[source]))
    if coupled.any():
        k = np.argmax(coupled)
        raise AssumptionError(
            f"the dynamics are coupled: {name} has an entry from agent {names[source[k]]!r} to "
            f"agent {names[to[k]]!r}, and it must be block diagonal. Check nstates, ncon and "
            "nmeas, or merge those agents into one; only the cost may couple agents"
        )
    return blocks


def _require_independent(noise: Any, owner: Array, names: list[str]) -> None:
    intensity = (noise @ noise.T).tocoo()
    scale, i, j = np.sqrt(intensity.diagonal()), intensity.row, intensity.col
    coupled = (owner[i] != owner[j]) & (
        np.abs(intensity.data) > _UNCORRELATED * scale[i] * scale[j]
    )
    if coupled.any():
        k = np.argmax(coupled)
        raise AssumptionError(
            f"the noise is coupled: one disturbance in B1 or D21 reaches "
            f"{listing([names[owner[i[k]]], names[owner[j[k]]]])}, whose noises must be "
            "independent. Give each a disturbance of its own, or merge them into one agent"
        )


def _renamed(labels: list[str], letter: str) -> tuple[str, ...]:
    return tuple(re.sub(r"^[uy](?=\[\d+\]$)", letter, label) for label in labels)


def read(P: Any, nstates: Any, ncon: Any, nmeas: Any, names: Any) -> Statement:
    """The arguments of `Team.from_plant`, checked."""
    if not isinstance(P, ct.StateSpace):
        raise TypeError(
            f"P must be a StateSpace whose states are in agent order, not {type(P).__name__}"
        )
    ns, ms, ps = _sizes(nstates, "nstates"), _sizes(ncon, "ncon"), _sizes(nmeas, "nmeas")
    if not len(ns) == len(ms) == len(ps):
        raise ValueError(
            f"nstates, ncon and nmeas have {len(ns)}, {len(ms)} and {len(ps)} entries; each needs "
            "one for each agent"
        )
    nw, nz = P.ninputs - sum(ms), P.noutputs - sum(ps)
    if sum(ns) != P.nstates or nw < 1 or nz < 1:
        raise ValueError(
            f"the sizes add up to {sum(ns)} states, {sum(ms)} controls and {sum(ps)} measurements, "
            f"and P has {P.nstates} states, {P.ninputs} inputs and {P.noutputs} outputs. The "
            "states must agree, and P needs w before the controls and z before the measurements"
        )
    names, model = agent_names(names, [None] * len(ns)), matrices_of(P)
    B, C, D = model.B, model.C, model.D
    noise = scipy.sparse.csr_array(np.vstack([B[:, :nw], D[nz:, :nw]]))
    owner = np.r_[owners(ns), owners(ps)]
    if D[:nz, :nw].any():
        hit = owner[noise[:, np.flatnonzero(D[:nz, :nw].any(axis=0))].nonzero()[0]]
        whose = f" of {listing(names[k] for k in hit)}" if len(hit) else ""
        raise AssumptionError(
            f"D11 is not zero: the noise{whose} reaches z directly. Filter that disturbance, or "
            "take it out of z (in continuous time its cost is infinite)"
        )
    if D[nz:, nw:].any():
        who = listing(names[k] for k in owners(ps)[D[nz:, nw:].any(axis=1)])
        raise AssumptionError(
            f"D22 is not zero: an input reaches the measurement of {who} directly. Subtract D22 u "
            "from the measurement, or add the lag of the actuator or the sensor to the model"
        )
    matrices = zip(
        _own_blocks(model.A, "A", ns, ns, names),
        _own_blocks(B[:, nw:], "B2", ns, ms, names),
        _own_blocks(C[nz:], "C2", ps, ns, names),
    )
    _require_independent(noise, owner, names)
    x, u, y = P.state_labels, P.input_labels, P.output_labels
    labels = [(x[i], u[nw:][j], y[nz:][k]) for i, j, k in zip(slices(ns), slices(ms), slices(ps))]
    cost = scipy.sparse.csr_array(np.hstack([C[:nz], D[:nz, nw:]]))
    return Statement(
        make_agents(names, list(matrices), labels),
        P.dt or 0,
        (cost.T @ cost).tocsr(),
        cost,
        noise,
        _renamed(y[:nz], "z"),
        _renamed(u[:nw], "w"),
    )
