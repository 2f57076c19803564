"""Which characteristic roots are poles of the transfer function."""

import numpy as np

from .._base.arrays import Array
from .._base.errors import AccuracyError, LimitError
from .._core.cancellation import is_formula
from .._core.evaluation import Transfer
from .._core.model import Model
from . import roots
from .stability import Spectrum

# Points on a circle round a root, and the highest order of pole that they look for.
_POINTS = 16
_ORDERS = 6

# The circle's radius beside the distance to the next root. What that root then leaks into the
# pole's terms is this to the power `_POINTS - _ORDERS`.
_RADIUS = 0.02

# A pole this weak, beside the response on the circle, is rounding.
_WEAK = 1e-10

# Only a few roots can be hidden by cancellation, and locating many takes long.
_MOST_HIDDEN = 12


def is_pole(transfer: Transfer, root: complex, others: Array) -> bool:
    """Whether the Laurent series about a root has negative powers; `others` are further roots."""
    rates = np.r_[np.abs(others - root), 1 / transfer.model.delays]
    radius = _RADIUS * min(rates[rates > 1e-6 * abs(root)], default=abs(root) or 1.0)
    turns = np.exp(2j * np.pi * (np.arange(_POINTS) + 0.5) / _POINTS)
    values = transfer(root + radius * turns)
    laurent = np.tensordot(turns ** np.arange(1, _ORDERS + 1)[:, None], values, 1) / _POINTS
    return not (np.abs(laurent) <= _WEAK * np.abs(values).max(axis=0)).all()


def all_hidden(model: Model, lasting: Array, known: Array) -> bool:
    """Whether none of the `lasting` roots is a pole; `known` lists them and their neighbours."""
    transfer = Transfer(model)
    return not any(is_pole(transfer, root, known) for root in np.unique(lasting[lasting.imag >= 0]))


def hidden_instability(model: Model, spectrum: Spectrum) -> Array:
    """The roots that do not decay, if the transfer function shows none of them; else nothing."""
    nothing = np.zeros(0, complex)
    lasting = spectrum.lasting_modes
    known = spectrum.fixed
    if spectrum.jumps_persist or not all(model.shape):
        return nothing
    counts = [loop.count(-loop.margin) for loop in spectrum.loops]
    if sum(count or 0 for count in counts) > _MOST_HIDDEN:
        return nothing
    if is_formula(model):
        try:
            moving = [roots.of_loop(loop, 1).values for loop in spectrum.loops]
        except (AccuracyError, LimitError):
            return nothing
        for loop, values in zip(spectrum.loops, moving):
            known = np.r_[known, values]
            if not loop.is_stable:
                lasting = np.r_[lasting, values[values.real > -loop.margin]]
    elif any(count != 0 for count in counts):
        return nothing
    return lasting if len(lasting) and all_hidden(model, lasting, known) else nothing
