"""Reading a problem in the habit of `control.lqr` and `control.lqe`."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
import scipy.sparse

from .._base.arrays import Array, real_matrix, slices
from .._base.errors import AssumptionError
from .._systems.delay_system import has_delay, plain
from .._systems.operands import model_of
from . import weights
from .statement import Agent, Statement, agent_names, listing, make_agents, owners, prefix
from .weights import Sparse


def _systems(agents: Any) -> list[Any]:
    if isinstance(agents, ct.InputOutputSystem | str) or not hasattr(agents, "__iter__"):
        raise TypeError("agents must be a list of systems, one for each agent, such as [sys]")
    systems = plain(list(agents))
    if not systems:
        raise ValueError("a team needs at least one agent")
    for k, system in enumerate(systems):
        if not isinstance(system, ct.StateSpace | ct.TransferFunction):
            remedy = "; approximate its own delay with cd.pade" * has_delay(system)
            raise TypeError(
                f"agent {k} must be a StateSpace or a TransferFunction, not "
                f"{type(system).__name__}{remedy}"
            )
    return systems


def _time_base(systems: list[Any], names: list[str]) -> Any:
    dt, first = None, names[0]
    for system, name in zip(systems, names):
        first = name if dt is None else first
        try:
            dt = ct.common_timebase(dt, system.dt)
        except ValueError:
            raise AssumptionError(
                f"agents {first!r} (dt = {dt}) and {name!r} (dt = {system.dt}) have different time "
                "bases; sample them all with one period, or leave them all in continuous time"
            ) from None
    return dt or 0


def _agents(systems: list[Any], names: list[str]) -> tuple[Agent, ...]:
    matrices, labels = [], []
    for system, name in zip(systems, names):
        try:
            model = model_of(system, discrete=True)
        except ValueError as error:
            raise ValueError(f"agent {name!r}: {error}") from None
        if model.D.any():
            raise AssumptionError(
                f"agent {name!r} is not strictly proper: its input reaches its measurement "
                "directly (D22 is not zero). Subtract D u from the measurement, or add the lag of "
                "the actuator or the sensor to the model"
            )
        states = getattr(system, "state_labels", None) or [f"x[{k}]" for k in range(model.nstates)]
        matrices.append((model.A, model.B, model.C))
        labels.append((states, system.input_labels, system.output_labels))
    return make_agents(names, matrices, labels)


def _fits(value: Any, shapes: Sequence[tuple[int | None, int | None]]) -> bool:
    """Whether `value` is one matrix that has all these shapes; None is any size."""
    if getattr(value, "dtype", None) == np.dtype(object):
        return False
    try:
        actual = np.atleast_2d(np.empty(np.shape(value), bool)).shape
    except ValueError:
        return False
    return all(
        len(actual) == 2 and all(want in (None, have) for want, have in zip(shape, actual))
        for shape in shapes
    )


def _diagonal_blocks(M: Array, name: str, names: list[str], shapes: list[Any]) -> list[Array]:
    rows, columns = (owners(sizes) for sizes in zip(*shapes))
    i, j = np.nonzero((M != 0) & (rows[:, None] != columns))
    if len(i):
        raise AssumptionError(
            f"{name} couples the noise of {listing([names[rows[i[0]]], names[columns[j[0]]]])}; "
            "the agents' noises must be independent. Drop the entries between agents, or merge "
            "those agents into one"
        )
    return [M[r, c] for r, c in zip(*(slices(sizes) for sizes in zip(*shapes)))]


def _one_each(value: Any, name: str, names: list[str], shapes: list[Any]) -> list[Any]:
    """One entry for each agent, from one for all, a list, or a matrix for the whole team."""
    count = len(names)
    if _fits(value, shapes):
        return [value] * count
    whole = [None if None in sizes else sum(sizes) for sizes in zip(*shapes)]
    if None not in whole and _fits(value, [(whole[0], whole[1])]):
        return _diagonal_blocks(real_matrix(value, name), name, names, shapes)
    if isinstance(value, np.ndarray) and value.ndim:
        is_row = value.shape in ((1, count), (count, 1))
        entries = list(np.asarray(value).ravel() if is_row else value)
        # The rows of a matrix are not a list of matrices.
        value = entries if is_row or value.ndim != 2 else value
    if isinstance(value, list | tuple):
        if len(value) == count:
            return list(value)
        if any(np.ndim(item) == 2 for item in value):
            raise ValueError(
                f"{name} has {len(value)} entries for {count} agents; give one for all or one each"
            )
    return [value] * count


def _noise_inputs(G: Any, agents: tuple[Agent, ...]) -> list[Array]:
    """Where each agent's process noise enters; by default with its input, as in `control.lqe`."""
    if G is None:
        return [agent.B for agent in agents]
    names, shapes = [a.name for a in agents], [(len(a.A), None) for a in agents]
    flat = _fits(G, [(1, len(a.A)) for a in agents]) and np.ndim(G) == 1
    found = []
    for agent, value in zip(
        agents, [G] * len(agents) if flat else _one_each(G, "G", names, shapes)
    ):
        M = real_matrix(value, f"G of agent {agent.name!r}")
        M = M.T if np.ndim(value) == 1 and len(agent.A) > 1 else M
        if len(M) != len(agent.A):
            raise ValueError(
                f"G must have a row for each of the {len(agent.A)} states of agent "
                f"{agent.name!r}, not {len(M)}; give one G for all agents, or a list with one each"
            )
        found.append(M)
    return found


def _noise_factor(agent: Agent, G: Array, QN: Any, RN: Any, NN: Any, default_G: bool) -> Array:
    """`[B1; D21]` of one agent."""
    (_, q), p, of = G.shape, len(agent.C), f"of agent {agent.name!r}"
    what = "its inputs, where the noise enters unless G is given" if default_G else "G's columns"
    try:
        process = weights.square(QN, q, "QN", what)
        sensor = weights.square(RN, p, "RN", "its measurements")
        cross = np.zeros((q, p)) if NN is None else real_matrix(NN, "NN")
    except ValueError as error:
        raise ValueError(f"agent {agent.name!r}: {error}") from None
    if cross.shape != (q, p):
        raise ValueError(f"NN {of} must be {q} by {p}, but it has shape {cross.shape}")
    joint = scipy.sparse.csr_array(
        np.block([[process.toarray(), cross], [cross.T, sensor.toarray()]])
    )
    if len(weights.indefinite_at(joint)):
        parts = (("QN", process), ("RN", sensor), ("[[QN, NN], [NN', RN]]", joint))
        name = next(name for name, W in parts if len(weights.indefinite_at(W)))
        raise AssumptionError(
            f"{name} {of} is indefinite; a noise intensity must be positive semidefinite"
        )
    S = weights.root(joint).toarray().T
    return np.vstack([G @ S[:q], S[q:]])


def _noise(
    agents: tuple[Agent, ...], QN: Any, RN: Any, G: Any, NN: Any
) -> tuple[Sparse, list[str]]:
    names, inputs = [a.name for a in agents], _noise_inputs(G, agents)
    qs, ps = [g.shape[1] for g in inputs], [len(a.C) for a in agents]
    given = zip(
        inputs,
        _one_each(QN, "QN", names, list(zip(qs, qs))),
        _one_each(RN, "RN", names, list(zip(ps, ps))),
        [None] * len(agents) if NN is None else _one_each(NN, "NN", names, list(zip(qs, ps))),
    )
    factors = [_noise_factor(a, *own, G is None) for a, own in zip(agents, given)]
    B1 = scipy.sparse.block_diag([f[: len(a.A)] for a, f in zip(agents, factors)])
    D21 = scipy.sparse.block_diag([f[len(a.A) :] for a, f in zip(agents, factors)])
    labels = [f"{prefix(n)}_w[{k}]" for n, q, p in zip(names, qs, ps) for k in range(q + p)]
    return scipy.sparse.csr_array(scipy.sparse.vstack([B1, D21])), labels


def _cost(
    agents: tuple[Agent, ...], Q: Any, R: Any, N: Any, kind: str
) -> tuple[Sparse, Sparse, list[str]]:
    """The weight on `[x; u]`, its factor, and the names of the factor's rows."""
    labels = [[label for a in agents for label in getattr(a, k)] for k in (kind, "inputs")]
    n, m = map(len, labels)
    other = "outputs" if kind == "states" else "states"
    what = f'the team\'s {kind} (for a cost on the {other}, pass cost_on="{other}")'
    Q, R = weights.square(Q, n, "Q", what), weights.square(R, m, "R", "the team's inputs")
    N = scipy.sparse.csr_array((n, m)) if N is None else weights.sparse_matrix(N, "N")
    if N.shape != (n, m):
        raise ValueError(f"N must be {n} by {m} ({kind} by inputs), but it has shape {N.shape}")
    W = scipy.sparse.csr_array(scipy.sparse.block_array([[Q, N], [N.T, R]]))
    owner = np.concatenate([owners(len(getattr(a, k)) for a in agents) for k in (kind, "inputs")])
    if len(weights.indefinite_at(W)):
        for name, part, offset in (("Q", Q, 0), ("R", R, n), ("[[Q, N], [N', R]]", W, 0)):
            if len(where := weights.indefinite_at(part)):
                who = listing(agents[k].name for k in owner[where + offset])
                raise AssumptionError(
                    f"{name} is indefinite: it rewards a motion of {who}. Make it positive "
                    "semidefinite, for instance by writing it as C.T @ C"
                )
    maps = [a.C if kind == "outputs" else np.eye(len(a.A)) for a in agents]
    T = scipy.sparse.csr_array(scipy.sparse.block_diag([*maps, scipy.sparse.eye_array(m)]))
    T.eliminate_zeros()
    (used,) = np.nonzero(W.diagonal() > 0)
    names = [*labels[0], *labels[1]]
    return T.T @ W @ T, weights.root(W)[used] @ T, [f"z_{names[k]}" for k in used]


def read(
    agents: Any, Q: Any, R: Any, QN: Any, RN: Any, N: Any, G: Any, NN: Any, names: Any, cost_on: Any
) -> Statement:
    """The arguments of `Team`, checked."""
    systems = _systems(agents)
    names = agent_names(names, [system.name for system in systems])
    dt, members = _time_base(systems, names), _agents(systems, names)
    stateless = [n for n, s in zip(names, systems) if isinstance(s, ct.TransferFunction)]
    if cost_on not in (None, "states", "outputs"):
        raise ValueError(f'cost_on must be "states" or "outputs", not {cost_on!r}')
    if stateless and (cost_on == "states" or G is not None):
        raise ValueError(
            f"{'G' if G is not None else 'a cost on the states'} is ambiguous, because the states "
            f"of a transfer function ({listing(stateless)}) depend on its realization. Convert it "
            "with ct.ss and use those states, or weight the outputs and leave G out"
        )
    weight, cost, z = _cost(members, Q, R, N, cost_on or ("outputs" if stateless else "states"))
    noise, w = _noise(members, QN, RN, G, NN)
    return Statement(members, dt, weight.tocsr(), cost, noise, tuple(z), tuple(w))
