"""Interconnections of models. Every one of them is a case of `connect`."""

from dataclasses import replace

import numpy as np

from .._base import limits, linalg
from .._base.arrays import Array, indices, slices
from .._base.errors import IllPosedError
from .._base.linalg import add_product
from .model import Model
from .structure import pruned


def stack(models: list[Model]) -> Model:
    """The models side by side."""
    limits.DENSE.check(sum(m.nstates + m.nw for m in models))

    def outer_first(sizes: list[int], outer: list[int]) -> Array:
        parts = list(zip(slices(sizes), outer))
        return np.r_[
            indices(slice(p.start, p.start + k) for p, k in parts),
            indices(slice(p.start + k, p.stop) for p, k in parts),
        ]

    rows = outer_first([m.D.shape[0] for m in models], [m.noutputs for m in models])
    columns = outer_first([m.D.shape[1] for m in models], [m.ninputs for m in models])
    return Model(
        linalg.block_diag([m.A for m in models]),
        linalg.block_diag([m.B for m in models])[:, columns],
        linalg.block_diag([m.C for m in models])[rows],
        linalg.block_diag([m.D for m in models])[np.ix_(rows, columns)],
        tuple(c for m in models for c in m.channels),
        np.concatenate([m.cancelled for m in models]),
    )


def _loop_inverse(L: Array) -> Array:
    """`(I - L)^-1`, with exact zeros wherever no path leads."""
    identity = np.eye(len(L))
    algebraic = linalg.cycles(L)
    if not algebraic:
        total = identity + L
        while (L := L @ L).any():
            total = total + total @ L
        return total
    for nodes in algebraic:
        block, unit = L[np.ix_(nodes, nodes)], np.eye(len(nodes))
        if linalg.is_singular(unit - block, unit + np.abs(block)):
            raise IllPosedError(
                "the loop is ill-posed: its instantaneous gain is exactly 1, so its signals are "
                "not determined, or depend on their own future. Change a direct feedthrough term"
            )
    return np.linalg.inv(identity - L) * linalg.reachable(L, identity)


def connect(
    model: Model, loop: Array, inputs: Array, outputs: Array, through: Array | None = None
) -> Model:
    """Close `u = loop @ y + inputs @ r`, and give `outputs @ y + through @ r` from r."""
    n, (p, m), nr = model.nstates, model.shape, inputs.shape[1]
    M = np.block([[model.A, model.B], [model.C, model.D]])
    from_u = M[:, n : n + m]
    M = np.hstack([M[:, :n], add_product(0.0, from_u, inputs), M[:, n + m :]])
    y = M[n : n + p]
    if loop.any():
        from_y = from_u @ loop
        y = add_product(0.0, _loop_inverse(from_y[n : n + p]), y)
        M = add_product(M, from_y, y)
    direct = np.zeros((len(outputs), M.shape[1]))
    if through is not None:
        direct[:, n : n + nr] = through
    lower = np.vstack([add_product(direct, outputs, y), M[n + p :]])
    return pruned(replace(model, A=M[:n, :n], B=M[:n, n:], C=lower[:, :n], D=lower[:, n:]))


def scaled(model: Model, left: Array | None = None, right: Array | None = None) -> Model:
    """`left @ model @ right`."""
    p, m = model.shape
    left = np.eye(p) if left is None else left
    return connect(model, np.zeros((m, p)), np.eye(m) if right is None else right, left)


def total(models: list[Model]) -> Model:
    """The sum of models of one shape."""
    (p, m), count = models[0].shape, len(models)
    return scaled(stack(models), np.tile(np.eye(p), count), np.tile(np.eye(m), (count, 1)))


def placed(parts: list[tuple[Model, Array, Array]], shape: tuple[int, int]) -> Model:
    """The sum of models that each cover the listed rows and columns of a larger matrix."""
    models, rows, columns = zip(*parts)
    left, right = (
        np.eye(shape[0])[:, np.concatenate(rows)],
        np.eye(shape[1])[np.concatenate(columns)],
    )
    return scaled(stack(list(models)), left, right)


def product(left: Model, right: Model) -> Model:
    """`left @ right`. The states of `right` come first, as in python-control."""
    (p, k), m = left.shape, right.ninputs
    loop = np.zeros((m + k, k + p))
    loop[m:, :k] = np.eye(k)
    return connect(stack([right, left]), loop, np.eye(m + k, m), np.eye(p, k + p, k))


def feedback(forward: Model, back: Model, sign: float) -> Model:
    """`forward` with `sign * back` from its output to its input."""
    p, m = forward.shape
    loop = np.zeros((m + p, p + m))
    loop[:m, p:], loop[m:, :p] = sign * np.eye(m), np.eye(p)
    return connect(stack([forward, back]), loop, np.eye(m + p, m), np.eye(p, p + m))


def star(upper: Model, lower: Model, nu: int, ny: int) -> Model:
    """Join the last `ny` outputs and `nu` inputs of `upper` to the first ones of `lower`."""
    both = stack([upper, lower])
    (p, m), (rows, columns) = upper.shape, both.shape
    loop = np.zeros((columns, rows))
    loop[m - nu : m, p : p + nu], loop[m : m + ny, p - ny : p] = np.eye(nu), np.eye(ny)
    inputs = np.eye(columns)[:, np.r_[: m - nu, m + ny : columns]]
    return connect(both, loop, inputs, np.eye(rows)[np.r_[: p - ny, p + nu : rows]])


def opened(model: Model, channels: list[int] | None = None) -> Model:
    """Turn the ports of some channels (all by default) into the last inputs and outputs."""
    everything = range(len(model.channels))
    cut = list(everything) if channels is None else channels
    ordered = model.part(channels=cut + [k for k in everything if k not in cut])
    return replace(ordered, channels=ordered.channels[len(cut) :])


def substituted(model: Model, parts: list[Model], channels: list[int] | None = None) -> Model:
    """The model with some channels (all by default) replaced by models of their shapes."""
    if not parts:
        return model
    inner = stack(parts)
    return star(opened(model, channels), inner, *inner.shape)
