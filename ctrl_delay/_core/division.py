"""Quotients of models."""

from dataclasses import replace

import numpy as np

from .._base import linalg
from . import algebra, structure
from .channels import Derivative, Integrator, PureDelay
from .flat import exchange, flatten, gather, positions, shortest_path
from .model import Model
from .piecewise import SAME_TIME


def quotient(top: Model, bottom: Model) -> Model:
    """`top @ inv(bottom)`, for a square `bottom` with as many inputs as `top`."""
    top, bottom = _cancel_dead_time(top, bottom)
    p, m = top.shape
    both = algebra.scaled(algebra.stack([top, bottom]), right=np.tile(np.eye(m), (2, 1)))
    flat = _merge_twins(flatten(both))
    path: list[int] | None = []
    if linalg.is_singular(flat.D[p : p + m, :m]):
        rational = [
            k for k, c in enumerate(flat.channels) if isinstance(c, Integrator | Derivative)
        ]
        path = shortest_path(flat, rational, 0, p) if m == 1 else None
    if path is None:
        raise ValueError(
            "the quotient is not causal: the divisor does not respond at once to every input, so "
            "its inverse would need the future. Cancel common delays by hand, or build the loop "
            "with cd.feedback"
        )
    solved = gather(exchange(flat, path, np.arange(p, p + m)))
    return structure.pruned(solved.part(outputs=np.arange(p)))


def _series_lags(model: Model) -> list[int]:
    """The delays outside every loop that all paths from input to output pass."""
    looped = {int(node) - model.nstates for nodes in structure.loops(model) for node in nodes}
    everything = range(len(model.channels))

    def is_cut(k: int) -> bool:
        rest = model.part(channels=[j for j in everything if j != k])
        return bool(np.isinf(structure.dead_times(rest)).all())

    lags = (k for k in everything if isinstance(model.channels[k], PureDelay) and k not in looped)
    return [k for k in lags if is_cut(k)]


def _advanced(model: Model, time: float) -> Model | None:
    """`exp(s time) model`, if that much can be taken out of its series delays."""
    lags, slack, parts = _series_lags(model), SAME_TIME * time, []
    for k in lags:
        left = model.channels[k].tau - time
        parts.append(Model.delay(left if left > slack else 0.0, 1))
        time = max(-left, 0.0)
    return algebra.substituted(model, parts, lags) if time <= slack else None


def _cancel_dead_time(top: Model, bottom: Model) -> tuple[Model, Model]:
    time = float(structure.dead_times(bottom).min())
    if 0 < time < np.inf and bottom.shape == (1, 1):
        new_top, new_bottom = _advanced(top, time), _advanced(bottom, time)
        if new_top is not None and new_bottom is not None:
            return new_top, new_bottom
    return top, bottom


def _merge_twins(flat: Model) -> Model:
    """Keep one of each set of elements that always carry the same signal.

    `L / (1 + L)` holds L twice. Left in, the second copy's poles would be hidden modes.
    """
    count = len(flat.channels)
    leader = [flat.channels.index(c) for c in flat.channels]
    while True:
        M = flat.D.copy()
        for k in range(count):
            if leader[k] != k:
                own, kept = positions(flat, [k])[1], positions(flat, [leader[k]])[1]
                M[:, kept] += M[:, own]
                M[:, own] = 0
        first: dict[tuple[int, bytes], int] = {}
        feeds = (M[positions(flat, [k])[0]] + 0.0 for k in range(count))
        refined = [first.setdefault((leader[k], f.tobytes()), k) for k, f in enumerate(feeds)]
        if refined == leader:
            return replace(flat, D=M).part(channels=sorted(set(leader)))
        leader = refined
