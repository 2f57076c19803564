"""The response of a design's own model, from the closed loop as one linear system."""

from collections.abc import Sequence
from dataclasses import replace

import control as ct
import numpy as np
import scipy.sparse

from .._analysis.time_response import forced_response, initial_response
from .._base import limits
from .._base.arrays import Array, slices
from .._base.timebase import TimeBase
from .._core.model import Model
from .._problem.problem import Problem
from .._systems.delay_system import as_system
from . import runs
from .runs import Disturbance


def _stacked(signals: Sequence[Disturbance], times: Array) -> Array:
    return np.vstack([signal.at(times) for signal in signals])


def ticks_at(times: Array, time: TimeBase) -> Array:
    """The sample of a discrete run at each time point."""
    remedy = f"; use timepts such as np.arange(100) * {time.tick:g}"
    return time.ticks(times - times[0], "a time point's distance from the first", remedy)


def _discrete(
    model: Model, time: TimeBase, times: Array, inputs: Sequence[Disturbance], state: Array
) -> Array:
    """Most of the states are shift registers, so the matrices are used as sparse ones."""
    ticks = ticks_at(times, time).astype(int)
    limits.STORED.check((ticks[-1] + 1.0) * sum(model.shape))
    given = _stacked(inputs, np.arange(ticks[-1] + 1) * time.tick).T
    step = scipy.sparse.csr_array(np.block([[model.A, model.B], [model.C, model.D]]))
    outputs = np.empty((len(given), model.noutputs))
    for k, now in enumerate(given):
        both = step @ np.concatenate([state, now])
        state = both[: model.nstates]
        outputs[k] = both[model.nstates :]
    return outputs[ticks].T


def _continuous(model: Model, times: Array, inputs: Sequence[Disturbance], state: Array) -> Array:
    """The sum of the responses to the initial state, the samples and the functions."""
    system = as_system(model, 0)
    elapsed = times - times[0]
    total = np.zeros((model.noutputs, len(times)))
    if state.any():
        total += initial_response(system, elapsed, state, squeeze=False).y.reshape(total.shape)
    table = _stacked([replace(signal, function=None) for signal in inputs], elapsed)
    if table.any():
        total += forced_response(system, elapsed, table).y
    functions = [replace(signal, samples=None) for signal in inputs]
    if any(signal.function for signal in inputs):
        total += forced_response(system, elapsed, lambda t: np.hstack([f(t) for f in functions])).y
    return total


def simulate(
    problem: Problem,
    model: Model,
    times: Array,
    w: Disturbance,
    loads: Sequence[Disturbance],
    states: Sequence[Array],
) -> ct.TimeResponseData:
    """Run `physical.signal_model`. The estimates start at zero, so their errors start at x."""
    x0 = np.concatenate(runs.model_states(problem, states, w))
    state = np.pad(np.tile(x0, 2), (0, model.nstates - 2 * len(x0)))
    if problem.time.discrete:
        outputs = _discrete(model, problem.time, times, [w, *loads], state)
    else:
        outputs = _continuous(model, times, [w, *loads], state)
    elapsed = times - times[0]
    outputs[-problem.u[-1].stop :] += _stacked(loads, elapsed)
    kinds = {"x": problem.x, "y": problem.y} | dict.fromkeys(("u", "applied", "offset"), problem.u)
    signals = {"w": w.at(elapsed)}
    for (kind, parts), rows in zip(kinds.items(), slices(own[-1].stop for own in kinds.values())):
        signals |= {f"{name}.{kind}": outputs[rows][own] for name, own in zip(problem.names, parts)}
    return runs.response(problem, times, signals)
