"""The standard responses, each reduced to runs of `Simulation`."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from .._base import limits
from .._base.arrays import Array
from .._base.threads import one_thread
from .._core import legendre, piecewise, structure
from .._core.model import Model
from .._core.piecewise import SAME_TIME, Piecewise
from .simulation import Simulation

# A time this near a jump, as a fraction of itself, is at the jump. Grids are rounded too.
ON_JUMP = 64 * SAME_TIME

# An impulse this small beside the largest on its channel has died out.
_FADED = 1e-15


def just_after(time: float) -> float:
    """Where a run must end to give the limit from the right at `time`."""
    return time * (1 + 1e-9)


def read(run: Simulation, times: Array, origin: float = 0.0) -> Array:
    """Outputs and then states at `times` after the start, with shape (time, signal, column)."""
    limits.STORED.check(
        len(times) * (run.outputs.shape[0] + run.states.shape[0]) * run.states.shape[1]
    )
    slack = ON_JUMP * (times + abs(origin))
    return np.concatenate([run.outputs(times, slack), run.states(times, slack)], axis=1)


def held(
    model: Model,
    inputs: Array,
    state: Array,
    horizon: float,
    rtol: float,
    past: Piecewise | None = None,
) -> Simulation:
    """The response to inputs that are switched on at time zero and held."""
    stop = just_after(horizon)
    run = Simulation(model, state, Piecewise.constant(0.0, stop, inputs, terms=1), past, rtol)
    run.run_to(stop)
    return run


def resolved(
    function: Callable[[Array], Array], edges: Array, rtol: float, checks: Array
) -> Piecewise:
    """A user's function as polynomial pieces that also agree with it at the times `checks`."""
    expected = function(checks)
    slack = 10 * rtol * np.abs(expected).max(axis=0)
    for _ in range(8):
        fitted = piecewise.fit(function, edges, rtol)
        wrong = (np.abs(fitted(checks) - expected) > slack).reshape(len(checks), -1).any(axis=1)
        # A pulse that fell between the nodes is found once a piece ends inside it.
        if not len(missed := np.setdiff1d(checks[wrong], edges)):
            break
        edges = np.union1d(edges, missed[:: max(len(missed) // 64, 1)])
    return fitted


def past_from_states(model: Model, states: Callable[[Array], Array], rtol: float) -> Piecewise:
    """The channels' input before time zero, given the states then and no external input."""
    n, nz = model.nstates, model.nz
    if not model.Dzw.any():
        edges = np.linspace(-model.delays[-1], 0, 9)
        return piecewise.fit(lambda t: model.Cz @ states(t), edges, rtol / 1e3)
    direct = np.hstack([model.Cz, model.Dzw])
    echo = Model.static(np.vstack([direct, direct]), model.channels)
    if structure.loops(echo):
        raise ValueError(
            "the past of the states does not determine what is in the delays, because signals "
            "circulate among the delays without passing a state. Give channel_history instead"
        )
    length = structure.longest_chain(echo)
    edges = np.linspace(0, length, 9)
    forcing = piecewise.fit(lambda t: states(t - length).reshape(len(t), n, 1), edges, rtol / 1e3)
    run = Simulation(echo, np.zeros((0, 1)), forcing, rtol=rtol)
    run.run_to(length)
    return Piecewise(
        run.outputs.edges - length, run.outputs.coefficients.reshape(len(run.outputs), -1, nz, 1)
    )


@dataclass(frozen=True)
class Impulse:
    """An impulse response, and whether the output also holds Dirac impulses."""

    run: Simulation
    has_diracs: bool


def _dirac_train(model: Model, horizon: float) -> list[tuple[float, Array]]:
    """The times at which impulses enter the rational part, with their weights on `[u; w]`."""
    p, m = model.shape
    pending = [(0.0, 0, np.eye(model.D.shape[1], m))]
    train, largest, count = [], np.zeros((model.nz, m)), 0
    while pending and pending[0][0] <= horizon:
        time, _, weights = heapq.heappop(pending)
        while pending and pending[0][0] <= time * (1 + SAME_TIME):
            weights = weights + heapq.heappop(pending)[2]
        train.append((time, weights))
        if len(train) % 4_000 == 0:
            limits.STEPS.check(len(train) * horizon / time)
        z = model.D[p:] @ weights
        largest = np.maximum(largest, np.abs(z))
        z[np.abs(z) < _FADED * largest] = 0
        for lag, rows, w in model.scalars:
            if z[rows].any():
                later = np.zeros_like(weights)
                later[m + w] = z[rows]
                heapq.heappush(pending, (time + lag.tau, count := count + 1, later))
    return train


def _kernel_echoes(model: Model, train: list[tuple[float, Array]], stop: float) -> Piecewise:
    """What the kernels put out when the impulses pass them."""
    p, m = model.shape
    hits = [
        (time, kernel, w, struck)
        for time, weights in train
        for kernel, z, w in model.kernels
        if (struck := model.D[p:][z] @ weights).any()
    ]

    def values(t: Array) -> Array:
        total = np.zeros((len(t), model.nw, m))
        for time, kernel, w, struck in hits:
            (inside,) = np.nonzero((time <= t) & (t < time + kernel.tau))
            total[inside, w] += kernel.table(t[inside] - time) @ struck
        return total

    edges = np.unique(np.concatenate([[0, stop], *(t + k.table.edges for t, k, *_ in hits)]))
    edges = edges[np.r_[True, np.diff(edges) > SAME_TIME * edges[1:]]]
    edges = np.r_[edges[edges < stop], stop]
    # Between these edges the sum is one polynomial, so interior nodes give it exactly.
    nodes, fit = legendre.gauss_fit(piecewise.TERMS)
    t = edges[:-1] + np.outer(nodes, np.diff(edges))
    samples = values(t.ravel()).reshape(*t.shape, model.nw, m)
    return Piecewise(edges, legendre.combine(fit, samples).swapaxes(0, 1))


def impulse(model: Model, horizon: float, rtol: float) -> Impulse:
    """The response to a unit impulse on each input, without the Dirac impulses in it."""
    (p, m), stop = model.shape, just_after(horizon)
    train = _dirac_train(model, stop)
    # The echoes enter where the channels' outputs do.
    driven = replace(model, B=np.hstack([model.Bw, model.Bw]), D=np.tile(model.D[:, m:], 2))
    run = Simulation(
        driven, np.zeros((model.nstates, m)), _kernel_echoes(model, train, stop), rtol=rtol
    )
    for time, weights in train:
        run.run_to(time)
        run.state = run.state + model.B @ weights
    run.run_to(stop)
    direct, terms = model.D[:p], np.abs(model.D[:p])
    diracs = (np.abs(direct @ w) > 1e-13 * terms @ np.abs(w) for _, w in train)
    return Impulse(run, any(d.any() for d in diracs))


def _convolved(kernel: Array, signal: Array) -> Array:
    """Causal convolution of each row of `kernel` with `signal`."""
    count = len(signal)
    quarter = max(count // 4, 1)
    # An FFT spreads rounding evenly, so exponential growth is taken out first.
    heights = np.abs(kernel).max(axis=0)
    early, late = heights[:-quarter].max(initial=0.0), heights.max()
    rate = np.log(late / early) / quarter if late > 4 * early > 0 else 0.0
    weights = np.exp(-min(rate, 300 / count) * np.arange(count))
    size = scipy.fft.next_fast_len(2 * count, real=True)
    spectrum = scipy.fft.rfft(kernel * weights if rate else kernel, size, workers=-1)
    spectrum *= scipy.fft.rfft(signal * weights, size)
    result = scipy.fft.irfft(spectrum, size, workers=-1)[:, :count]
    result /= weights
    # What has not begun is exactly zero.
    begins = np.argmax(kernel != 0, axis=1) + np.argmax(signal != 0)
    result[np.arange(count) < begins[:, None]] = 0
    return result


def _independent(inputs: Array) -> tuple[Array, Array]:
    """Directions and signals, as few as will do, whose product is `inputs`."""
    peaks = np.abs(inputs).max(axis=1)
    used = np.flatnonzero(peaks)
    directions = np.eye(len(inputs))[:, used]
    if len(used) > 1:
        left, sizes, right = np.linalg.svd(inputs[used] / peaks[used, None], full_matrices=False)
        if (rank := int((sizes > 1e-14 * sizes[0]).sum())) < len(used):
            return directions * peaks[used] @ (left * sizes)[:, :rank], right[:rank]
    return directions, inputs[used]


@one_thread
def on_uniform_grid(model: Model, times: Array, inputs: Array, rtol: float) -> Array:
    """Outputs and states, shape (signal, time), from rest for inputs joined by straight lines.

    Such an input is a sum of ramps, so one step response gives the answer by convolution,
    however many kinks the input has and wherever the delays move them.
    """
    count, step = len(times), times[-1] / (len(times) - 1)
    limits.STORED.check(4 * count * (model.noutputs + model.nstates))
    response = np.zeros((model.noutputs + model.nstates, count))
    directions, signals = _independent(inputs)
    if not len(signals):
        return response
    run = held(model, directions, np.zeros((model.nstates, len(signals))), times[-1], rtol)
    both = np.concatenate([run.outputs.coefficients, run.states.coefficients], axis=2)
    for column, signal in enumerate(signals):
        rows = np.flatnonzero(both[..., column].any(axis=(0, 1)))
        if not len(rows):
            continue
        stepped = Piecewise(run.outputs.edges, both[:, :, rows, column])
        if signal[0]:
            response[rows] += signal[0] * stepped(times, ON_JUMP * times).T
        means = np.ascontiguousarray(stepped.cell_means(step, count - 1).T)
        response[rows, 1:] += _convolved(np.diff(means, prepend=0.0), signal[1:] - signal[0])
    return response


def driven(model: Model, forcing: Piecewise, times: Array, rtol: float) -> Array:
    """Outputs and states, shape (signal, time), from rest for a piecewise polynomial input."""
    forcing.end_at(stop := just_after(times[-1]))
    run = Simulation(model, np.zeros((model.nstates, 1)), forcing, rtol=rtol)
    run.run_to(stop)
    return read(run, times)[:, :, 0].T
