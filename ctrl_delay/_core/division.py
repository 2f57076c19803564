"""Quotients of models."""

from dataclasses import replace

import numpy as np

from .._base import spectra
from .._base.errors import IllPosedError
from . import algebra, cancellation, improper, structure
from .channels import Derivative, Integrator
from .flat import flatten, gather, inverted, positions, retimed
from .model import Model
from .piecewise import SAME_TIME


def quotient(top: Model, bottom: Model) -> Model:
    """`top @ inv(bottom)`, for a square `bottom` with as many inputs as `top`.

    The poles that both have cancel.
    """
    top, bottom = _cancel_dead_time(top, bottom)
    pairs = [_joined(top, bottom)]
    if top.shape == (1, 1):
        # Scalars commute, so the parts that both have may as well be at their outputs.
        pairs.append(_joined(top.transposed(), bottom.transposed()))
    orders = [_divided(pairs[0]), *(_divided(pair).transposed() for pair in pairs[1:])]
    sizes = [pair.nstates + pair.nw for pair in pairs]
    best = sizes.index(min(sizes))
    if not cancellation.is_formula(pairs[best]):
        return orders[best]
    above, below, both = map(cancellation.poles_of, (top, bottom, pairs[best]))
    unused = spectra.without(below, above)
    shared = spectra.common(spectra.without(both, above), spectra.without(both, below))
    result = cancellation.without_shared(orders[best], shared)
    result = replace(result, divisor_poles=np.r_[top.divisor_poles, unused])
    if not cancellation.has_parallel_delays(result):
        return result
    others = orders[1:] if len(set(sizes)) == 1 and not len(shared) else []
    modes = cancellation.on_axis(structure.fixed_modes(result))
    return cancellation.with_holds([result, *others], modes)


def by_scalar(top: Model, bottom: Model) -> Model:
    """`top / bottom`, for a `bottom` with one input and one output."""
    if top.noutputs == 1:
        return quotient(top.transposed(), bottom.transposed()).transposed()
    return quotient(top, algebra.stack([bottom] * top.ninputs))


def substituted(model: Model, parts: list[Model]) -> Model:
    """As `algebra.substituted`, but a loop of instantaneous gain 1 is solved as a quotient.

    The result may then be improper.
    """
    try:
        return algebra.substituted(model, parts)
    except IllPosedError:
        p, m = model.shape
        count = model.nw
        through = algebra.stack([Model.static(np.eye(p)), *parts])
        cut = algebra.product(through, algebra.opened(model))
        # The last outputs are what the parts give less the last inputs, and must be zero.
        mismatch = Model.static(np.pad(-np.eye(count), ((p, 0), (m, 0))))
        solved = inverted(flatten(algebra.total([cut, mismatch])), count, Integrator | Derivative)
        if solved is None:
            raise
    return improper.simplified(gather(solved).part(outputs=np.arange(p), inputs=np.arange(m)))


def _joined(top: Model, bottom: Model) -> Model:
    """`[top; bottom]`, with the parts that they share at their inputs kept once."""
    shared_input = np.tile(np.eye(top.ninputs), (2, 1))
    both = algebra.scaled(algebra.stack([top, bottom]), right=shared_input)
    return gather(_merge_twins(flatten(both)))


def _divided(pair: Model) -> Model:
    """`top @ inv(bottom)` from `[top; bottom]`."""
    p, m = pair.shape
    solved = inverted(flatten(pair), m, Integrator | Derivative)
    if solved is None:
        raise ValueError(
            "the quotient is not causal: the divisor does not respond at once to every input, so "
            "its inverse would need the future. Cancel common delays by hand, or build the loop "
            "with cd.feedback"
        )
    return improper.simplified(structure.pruned(gather(solved).part(outputs=np.arange(p - m))))


def _cancel_dead_time(top: Model, bottom: Model) -> tuple[Model, Model]:
    """Both less the dead time of a scalar `bottom`, if `top` has that much."""
    if bottom.shape != (1, 1) or not 0 < structure.dead_times(bottom).min() < np.inf:
        return top, bottom
    early_top, available = retimed(top)
    early_bottom, needed = retimed(bottom)
    rest = available - needed
    if rest < -SAME_TIME * needed:
        return top, bottom
    lag = Model.delay(rest if rest > SAME_TIME * needed else 0.0, top.noutputs)
    return algebra.product(lag, early_top), early_bottom


def _merge_twins(flat: Model) -> Model:
    """Keep one of each set of elements that always carry the same signal.

    `L / (1 + L)` holds L twice. Left in, the second copy's poles would be hidden modes.
    """
    ports = [positions(flat, [k]) for k in range(len(flat.channels))]
    kinds: dict[object, int] = {}
    leader = [kinds.setdefault(channel, k) for k, channel in enumerate(flat.channels)]
    # Each round splits a set or is the last, so there are at most as many as elements.
    for _ in range(len(leader) + 1):
        M = flat.D.copy()
        for k, (_, own) in enumerate(ports):
            if leader[k] != k:
                M[:, ports[leader[k]][1]] += M[:, own]
                M[:, own] = 0
        first: dict[tuple[int, bytes], int] = {}
        feeds = (M[rows] + 0.0 for rows, _ in ports)
        refined = [first.setdefault((leader[k], f.tobytes()), k) for k, f in enumerate(feeds)]
        if refined == leader:
            break
        leader = refined
    return replace(flat, D=M).part(channels=sorted(set(leader)))
