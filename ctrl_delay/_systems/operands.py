"""Anything that can stand beside a delay system, as a model."""

from numbers import Number
from typing import Any

import control as ct
import numpy as np
import scipy.sparse

from .._base.arrays import Array, real_array, real_matrix
from .._core import algebra
from .._core.channels import Derivative
from .._core.model import Model


def is_operand(value: Any) -> bool:
    plain = ct.StateSpace | ct.TransferFunction | Number | np.number | np.ndarray | list
    return hasattr(value, "_model") or isinstance(value, plain) or scipy.sparse.issparse(value)


def _polynomial(coefficients: Array) -> Model:
    """A polynomial in s, highest power first, as a chain of derivatives."""
    degree = len(coefficients) - 1
    D = np.vstack([coefficients[::-1], np.eye(degree, degree + 1)])
    return Model.static(D, (Derivative(),) * degree)


def _fraction(numerator: Array, denominator: Array) -> Model:
    """The companion form, which keeps the exact zeros that show the relative degree."""
    numerator, denominator = (
        real_array(p, "a transfer function") for p in (numerator, denominator)
    )
    numerator, denominator = numerator / denominator[0], denominator / denominator[0]
    n = len(denominator) - 1
    rest = np.r_[np.zeros(max(n + 1 - len(numerator), 0)), numerator]
    whole = np.zeros(len(rest) - n)
    for k in range(len(whole)):
        whole[k] = rest[k]
        rest[k : k + n + 1] -= whole[k] * denominator
    A = np.eye(n, k=-1)
    A[:1] = -denominator[1:]
    strictly_proper = Model(A, np.eye(n, 1), rest[None, len(whole) :], np.zeros((1, 1)))
    return algebra.total([strictly_proper, _polynomial(whole)])


def _transfer_matrix(system: ct.TransferFunction) -> Model:
    (p, m), entries = system.shape, list(zip(system.num_array.flat, system.den_array.flat))
    if p * m > 1 and all(len(top) <= len(bottom) for top, bottom in entries):
        return matrices_of(ct.ss(system))
    return block([_fraction(*entry) for entry in entries], p, m)


def block(entries: list[Model], rows: int, columns: int) -> Model:
    """A block matrix of models, listed row by row."""
    heights = [entry.noutputs for entry in entries[::columns]]
    widths = [entry.ninputs for entry in entries[:columns]]
    if [entry.shape for entry in entries] != [(p, m) for p in heights for m in widths]:
        raise ValueError(
            "the blocks of a row need equal outputs, and those of a column equal inputs"
        )
    picks = np.split(np.eye(sum(heights)), np.cumsum(heights)[:-1], axis=1)
    left = np.hstack([pick for pick in picks for _ in range(columns)])
    return algebra.scaled(algebra.stack(entries), left, np.tile(np.eye(sum(widths)), (rows, 1)))


def matrices_of(system: ct.StateSpace) -> Model:
    """A state-space system's matrices, whatever its time base."""
    A, B, C, D = (real_array(getattr(system, M), f"{M} of {system.name}") for M in "ABCD")
    return Model(A, B, C, D)


def model_of(value: Any, *, discrete: bool = False) -> Model:
    """The model of a delay system, a python-control system, a matrix or a number."""
    if hasattr(value, "_model"):
        return value._model
    if not is_operand(value):
        raise TypeError(
            "expected a delay system, StateSpace, TransferFunction, matrix or number, not "
            f"{type(value).__name__}. For a nonlinear system use ctrl_delay.blocks, or cd.pade"
        )
    if not isinstance(value, ct.LTI):
        return Model.static(real_matrix(value, "a gain"))
    if value.isdtime(strict=True) and not discrete:
        raise ValueError(
            f"{value.name} is in discrete time, and a delay system is in continuous time; "
            "sample the delay system first, with sys.sample(dt)"
        )
    return matrices_of(value) if isinstance(value, ct.StateSpace) else _transfer_matrix(value)


def repeated(model: Model, count: int) -> Model:
    """A single-input, single-output model along a diagonal; any other model as it is."""
    return algebra.stack([model] * count) if model.shape == (1, 1) and count > 1 else model


def state_space(model: Model, dt: Any = 0, **names: Any) -> ct.StateSpace:
    """A model without channels as a python-control system."""
    A, B, C, D = (M.copy() for M in (model.A, model.B, model.C, model.D))
    return ct.StateSpace(A, B, C, D, dt, remove_useless_states=False, **names)
