"""Whether a controller uses only what the network delivers, and no sooner."""

from collections.abc import Iterator

import numpy as np

from .._base.arrays import Array
from .._core import structure
from .._core.evaluation import Transfer
from .._core.model import Model
from .._numerics import responses
from .._team.design import Design
from .._team.statement import owners

# An entry this small beside its row and its column is rounding.
_ROUNDING = 1e-9

# A message may be this fraction early: sums of delays are rounded.
_PUNCTUAL = 1e-9


def _is_significant(values: Array) -> Array:
    """For a stack of matrices, which entries are more than rounding."""
    peaks = np.abs(values).max(axis=0)
    scale = np.sqrt(np.outer(peaks.max(axis=1), peaks.max(axis=0)))
    return np.abs(values) > _ROUNDING * scale


def _is_used(design: Design, model: Model) -> Array:
    """Which entries of the transfer matrix are not zero."""
    if design.team.dt:
        points = 1.01 * np.exp(1j * np.geomspace(1e-3, 3, 12))
    else:
        rates = np.abs(np.concatenate([alone.solution.modes for alone in design.team._alone]))
        points = (0.01 + 1j) * np.geomspace(rates.min() / 10, rates.max() * 10, 12)
    values = Transfer(model)(points)
    values = values[np.isfinite(values).all(axis=(1, 2))]
    return np.any([_is_significant(value[None])[0] for value in values], axis=0)


def _onsets(design: Design, model: Model, horizon: float) -> Array:
    """When each entry first responds, in seconds or samples; infinite if not within `horizon`."""
    if design.team.dt:
        times, x, markov = np.arange(horizon + 1), model.B, [model.D]
        for _ in times[1:]:
            markov.append(model.C @ x)
            x = model.A @ x
        values = np.array(markov)
    else:
        marks = design._solution.network.times * (1 - 100 * _PUNCTUAL)
        times = np.union1d(np.linspace(0, horizon, 400), marks[marks < horizon])
        rest = np.zeros((model.nstates, model.ninputs))
        run = responses.held(model, np.eye(model.ninputs), rest, horizon, 1e-11)
        values = run.outputs(times)
    active = _is_significant(values)
    return np.where(active.any(axis=0), times[active.argmax(axis=0)], np.inf)


def violations_of(design: Design, model: Model) -> Iterator[str]:
    """A sentence for each pair of agents between which the controller breaks the rules."""
    team, arrival = design.team, design._solution.network.arrival
    if team.dt and design._strictly_proper:
        arrival = np.maximum(arrival, 1)
    to, source = owners(team.ncon), owners(team.nmeas)
    allowed = arrival[np.ix_(to, source)] * (1 - _PUNCTUAL)
    # The wiring proves innocence; where it does not, paths may still cancel.
    wrong = (structure.dead_times(model) < allowed) & _is_used(design, model)
    timed = wrong & np.isfinite(allowed)
    if timed.any() and (team.dt or model.channels):
        horizon = arrival[np.ix_(to, source)][timed].max()
        wrong[timed] = (_onsets(design, model, horizon) < allowed)[timed]
    rows, columns = np.nonzero(wrong)
    for j, i in dict.fromkeys(zip(to[rows], source[columns])):
        who = f"{team.names[j]!r} uses the measurement of {team.names[i]!r}"
        if np.isinf(arrival[j, i]):
            yield f"{who}, and the network has no such link"
        else:
            yield f"{who} too early: it arrives after {arrival[j, i] * (team.dt or 1):.6g} s"
