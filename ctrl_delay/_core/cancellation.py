"""The modes that a realization has and its formula lacks.

There are two kinds: a pole of a divisor that is also a pole of what it divides, as in
`C / (1 + C P)`, and a pole on the axis that delays cancel, as in `(1 - exp(-s T)) / s`. A pole
that a rational zero cancels stays, since it decides internal stability.
"""

from dataclasses import replace

import numpy as np

from .._base import spectra
from .._base.arrays import Array
from . import algebra, hidden, improper, structure
from .flat import retimed
from .model import Model

# A formula has at most this many states and channels; searching a larger model costs seconds.
_LARGEST_FORMULA = 300

# A mode with less damping than this is on the imaginary axis.
_UNDAMPED = 1e-10


def is_formula(model: Model) -> bool:
    """Whether the model is small enough to be searched for modes that cancel."""
    return model.nstates + model.nw <= _LARGEST_FORMULA


def poles_of(model: Model) -> Array:
    """The modes that no channel moves, and the origin for each loop that has a root there."""
    modes = spectra.without(structure.fixed_modes(model), model.cancelled)
    for nodes in structure.loops(model):
        if hidden.is_root(structure.inner_part(model, nodes), 0, hidden.CANCELS):
            modes = np.r_[modes, 0]
    return modes


def _decays(modes: Array) -> Array:
    return modes.real < -_UNDAMPED * np.abs(modes)


def on_axis(modes: Array) -> Array:
    """Those of the modes that neither grow nor decay."""
    return modes[np.abs(modes.real) <= _UNDAMPED * np.abs(modes)]


def without_shared(model: Model, modes: Array) -> Model:
    """The model less one hidden copy of each of the modes."""
    stable = _decays(modes)
    if model.shape == (1, 1):
        # Eliminating a fast stable mode across a delay would overflow, and it does no harm.
        model = replace(model, cancelled=np.r_[model.cancelled, modes[stable]])
    for mode in modes[~stable & (modes.imag >= 0)]:
        model = improper.simplified(hidden.without_mode([model], mode) or model)
    return model


def with_holds(models: list[Model], modes: Array) -> Model:
    """The first of some realizations, or one with FIR kernels for the modes that delays cancel."""
    result = models[0]
    done = set()
    for mode in modes[modes.imag >= 0] if len(result.delays) else ():
        sides = (result, result.transposed())
        if mode in done or not any(hidden.needs_delays(side, mode) for side in sides):
            done.add(mode)
            continue
        dead_time = 0.0
        if result.shape == (1, 1):
            # A kernel as long as the dead time would have to cancel over most of its length.
            early = [retimed(model) for model in models]
            models = [model for model, _ in early]
            dead_time = early[0][1]
        if (smaller := hidden.without_mode(models, mode)) is not None:
            if dead_time:
                smaller = algebra.product(Model.delay(dead_time, 1), smaller)
            result = replace(improper.simplified(smaller), divisor_poles=result.divisor_poles)
        models = [result]
    return result


def in_quotient(quotient: Model, top: Model, bottom: Model, pair: Model) -> Model:
    """The quotient less the poles that both sides have, and that `pair` still holds twice."""
    below = poles_of(bottom)
    unused = below
    if len(below):
        above = poles_of(top)
        both = poles_of(pair)
        twice = spectra.common(spectra.without(both, above), spectra.without(both, below))
        quotient = without_shared(quotient, twice)
        unused = spectra.without(below, above)
    return replace(quotient, divisor_poles=np.r_[top.divisor_poles, unused])


def in_product(product: Model, left: Model, right: Model) -> Model:
    """The product of two factors, less the modes that its formula lacks."""
    if not is_formula(product):
        return product
    product = improper.simplified(product)
    unused = []
    for factor, other in ((left, right), (right, left)):
        if len(factor.divisor_poles):
            shared = spectra.common(factor.divisor_poles, poles_of(other))
            # The product may be a plant in series with a predictor that cancels its growing mode.
            shared = shared[shared.real <= _UNDAMPED * np.abs(shared)]
            product = without_shared(product, shared)
            unused += list(spectra.without(factor.divisor_poles, shared))
    product = replace(product, divisor_poles=np.array(unused, complex))
    if not has_parallel_delays(product):
        return product
    modes = structure.fixed_modes(product)
    if modes.all():
        return product
    orders = [product]
    if left.shape == right.shape == (1, 1) and product.nstates == left.nstates + right.nstates:
        other_order = improper.simplified(algebra.product(right, left))
        orders.append(replace(other_order, cancelled=product.cancelled))
    return with_holds(orders, modes[modes == 0])


def has_parallel_delays(model: Model) -> bool:
    """Whether the model has states, and paths of different lengths that could cancel one."""
    if not model.nstates or not len(model.delays):
        return False
    return model.shape != (1, 1) or structure.dead_times(model).min() < structure.longest_chain(
        model
    )


def minimal(model: Model, rtol: float = hidden.CANCELS, *, keep_stable: bool = False) -> Model:
    """The model without the hidden ones among its eigenvalues, and the parts that are cut off."""
    model = structure.connected_part(model)
    modes = np.r_[spectra.eigenvalues(model.A), 0]
    if keep_stable:
        modes = modes[~_decays(modes)]
    for mode in modes[modes.imag >= 0]:
        if (smaller := hidden.without_mode([model], mode, rtol)) is None:
            continue
        pair = np.array([mode, mode.conj()] if mode.imag else [mode])
        model = replace(smaller, cancelled=spectra.without(model.cancelled, pair))
    return improper.simplified(structure.connected_part(model))
