"""Models whose states are written as integrator channels, so that all elements are alike."""

from dataclasses import replace

import numpy as np

from .._base.arrays import Array
from .._base.linalg import add_product
from .channels import Derivative, Integrator
from .model import Model


def flatten(model: Model) -> Model:
    """The same system without states."""
    m = model
    D = np.block([[m.Dyu, m.Cy, m.Dyw], [m.Bu, m.A, m.Bw], [m.Dzu, m.Cz, m.Dzw]])
    flat = Model.static(D, (Integrator(),) * m.nstates + m.channels)
    return replace(flat, cancelled=m.cancelled)


def gather(flat: Model) -> Model:
    """The inverse of `flatten`."""
    is_state = np.array([isinstance(c, Integrator) for c in flat.channels], bool)
    flat = flat.part(channels=np.argsort(~is_state, kind="stable"))
    n, (p, m), M = int(is_state.sum()), flat.shape, flat.D
    rows, columns = np.r_[:p, p + n : len(M)], np.r_[:m, m + n : M.shape[1]]
    x_rows, x_columns = slice(p, p + n), slice(m, m + n)
    return Model(
        M[x_rows, x_columns],
        M[x_rows, columns],
        M[rows, x_columns],
        M[np.ix_(rows, columns)],
        flat.channels[n:],
        flat.cancelled,
    )


def positions(flat: Model, channels: list[int]) -> tuple[Array, Array]:
    """The rows and columns of `flat.D` that belong to some channels."""
    z, w = flat.ports(channels)
    return z + flat.noutputs, w + flat.ninputs


def exchange(flat: Model, channels: list[int], outputs: Array | None = None) -> Model:
    """Solve for the opposite ends of some integrators and derivatives, which swaps their kinds.

    With `outputs`, those outputs also trade places with the inputs.
    """
    rows, columns = positions(flat, channels)
    if outputs is not None:
        rows, columns = np.r_[outputs, rows], np.r_[: flat.ninputs, columns]
    M = flat.D.copy()
    inverse = np.linalg.inv(M[np.ix_(rows, columns)])
    solved = -M[rows]
    solved[:, columns] = np.eye(len(rows))
    solved = add_product(0.0, inverse, solved)
    uses = M[:, columns].copy()
    M[:, columns] = 0
    M = add_product(M, uses, solved)
    M[rows] = solved
    kinds = list(flat.channels)
    for k in channels:
        kinds[k] = Derivative() if isinstance(kinds[k], Integrator) else Integrator()
    return replace(flat, D=M, channels=tuple(kinds))


def shortest_path(flat: Model, among: list[int], column: int, row: int) -> list[int] | None:
    """The fewest scalar channels of `among` that lead from a column of `flat.D` to a row.

    With no short cut along it, the block that `exchange` inverts is never singular.
    """
    rows, columns = positions(flat, among)
    front: list[tuple[int, list[int]]] = [(column, [])]
    unseen = np.ones(len(among), bool)
    while front:
        at, path = max(front, key=lambda item: abs(flat.D[row, item[0]]))
        if flat.D[row, at]:
            return path
        following = []
        for at, path in front:
            for k in np.flatnonzero(unseen & (flat.D[rows, at] != 0)):
                unseen[k] = False
                following.append((columns[k], [*path, among[k]]))
        front = following
    return None
