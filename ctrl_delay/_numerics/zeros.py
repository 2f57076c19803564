"""Invariant zeros: where the system matrix, with its exact channels, loses rank."""

import numpy as np
import scipy.linalg

from .._base import limits
from .._base.arrays import Array
from .._core import algebra, structure
from .._core.evaluation import log_determinant
from .._core.model import Model
from . import pade
from .envelopes import corner_frequencies
from .roots import refine, without


def _square_zeros(model: Model, count: int) -> Array:
    model = model.balanced
    span = structure.longest_chain(model)
    floor = 1e-3 * float(corner_frequencies(model).min())
    reach = np.pi * (count + 2) / model.delays[-1]
    # Too few zeros within reach may mean that the rest belong to the shortest delay.
    orders = pade.orders_to_reach(model, reach, spare=10)
    orders = [max(k, min(max(orders), 24)) for k in orders]
    rational = pade.rationalized(model, orders)
    system = np.block([[rational.A, rational.B], [rational.C, rational.D]])
    mass = np.diag((np.arange(len(system)) < rational.nstates).astype(float))
    with np.errstate(all="ignore"):
        guesses = scipy.linalg.eigvals(system, mass)
    zeros = refine(lambda s: log_determinant(model, s), guesses, floor, span, np.zeros(0, complex))
    return zeros[np.argsort(np.abs(zeros), kind="stable")]


def nearest_zeros(model: Model, count: int) -> Array:
    """Up to `count` zeros, nearest the origin first."""
    limits.ROOTS.check(count)
    p, m = model.shape
    if p == m:
        zeros = _square_zeros(model, count)
    else:
        # A zero of a wide or tall system is one of every square mixture of its signals.
        rng, side = np.random.default_rng(0), min(p, m)
        zeros, others = (
            _square_zeros(
                algebra.scaled(model, rng.normal(size=(side, p)), rng.normal(size=(m, side))), count
            )
            for _ in range(2)
        )
        gaps = np.abs(zeros[:, None] - others).min(axis=1, initial=np.inf)
        zeros = zeros[gaps <= 1e-7 * (np.abs(zeros) + 1e-3 * corner_frequencies(model).min())]
    zeros = without(zeros, model.cancelled)
    return zeros[: count + int(np.sign(zeros[:count].imag).sum() != 0)]
