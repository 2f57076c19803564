"""H2 and H-infinity norms of stable models."""

import numpy as np
from scipy.optimize import elementwise

from .._base import linalg
from .._base.arrays import Array
from .._base.threads import one_thread
from .._core import legendre, structure
from .._core.model import Model
from . import envelopes, pade, responses
from .simulation import Simulation

# The energy has converged when a longer run changes it by less than this fraction.
_SETTLED = 1e-10

# A response that still rings after this many steps has its tail summed in closed form.
_RINGING_STEPS = 100

# The most states of the model that sums that tail.
_TAIL_STATES = 1_500

# Frequency points for one search, times the cost of a point relative to a small system.
_PEAK_BUDGET = 40_000


def _energy(run: Simulation, start: float = 0.0) -> float:
    edges = run.outputs.edges
    powers = np.square(run.outputs.coefficients).sum(axis=(1, 2, 3))
    return float((np.diff(edges) * powers)[edges[1:] > start].sum())


def _tail_energy(model: Model, run: Simulation, orders: list[int]) -> float | None:
    """The energy still to come, from a Padé model that starts with the run's stored past.

    By now only slow smooth modes are left, and for those the Padé model is exact to rounding.
    """
    if pade.states_needed(model, orders) > _TAIL_STATES:
        return None
    rational = pade.rationalized(model, orders, by_input=True)
    if (rational.modes.real >= 0).any():
        return None
    states = [run.state]
    for channel, z, order in zip(model.channels, model.z_slices, orders):
        start = run.time - channel.tau
        t, weighted = run.history.take(z).quadrature(order, np.array([start]))
        basis = legendre.basis((run.time - t[t > start]) / channel.tau, order)
        moments = np.einsum("tk,tic->ikc", basis, weighted[t > start]) / np.sqrt(channel.tau)
        states.append(moments.reshape(-1, moments.shape[2]))
    x = np.vstack(states)
    return float(np.sum(x * (linalg.lyapunov(rational.A.T, rational.C.T @ rational.C) @ x)))


def rational_h2_squared(model: Model, discrete: bool) -> float:
    """The energy of the impulse response of a model without channels."""
    m = model.balanced
    W = linalg.lyapunov(m.A, m.B @ m.B.T, discrete=discrete) if m.nstates else m.A
    return max(float(np.sum(m.C @ W * m.C) + np.sum(m.D**2)), 0.0)


@one_thread
def h2_squared(model: Model, poles: Array) -> float:
    """The energy of the impulse response; `poles` are the rightmost ones."""
    span = structure.longest_chain(model)
    slowest = -poles.real.max(initial=-np.inf)
    lasting = poles[poles.real > -20 * slowest]
    # The energy of the slowest mode has fallen by exp(-24) by then.
    quiet = 2 * span + 12 / slowest
    ringing = np.abs(lasting.imag).max(initial=0.0)
    horizon = min(quiet, max(4 * span, 2 * _RINGING_STEPS / (ringing or 1e-300)))
    previous, spare = np.inf, 16
    while True:
        impulse = responses.impulse(model, horizon, rtol=1e-9)
        if impulse.has_diracs:
            return np.inf
        total = _energy(impulse.run)
        if horizon >= quiet and _energy(impulse.run, 0.8 * horizon) <= 100 * _SETTLED * total:
            return total
        if horizon < quiet:
            orders = pade.orders_to_reach(model, ringing, spare := spare + 4)
            if (tail := _tail_energy(model, impulse.run, orders)) is not None:
                if abs(total + tail - previous) <= 10 * _SETTLED * (total + tail):
                    return total + tail
                previous = total + tail
        horizon *= 2


@one_thread
def peak_gain(model: Model, poles: Array) -> float:
    """The largest singular value over all frequencies; `poles` are the rightmost ones."""
    envelope = envelopes.Envelope(model)
    span, corners = structure.longest_chain(model), envelopes.corner_frequencies(model)
    budget = max(_PEAK_BUDGET // (1 + (model.nstates + model.nw) ** 2 // 400), 1_000)

    def gain(omega: Array) -> Array:
        return np.linalg.svd(envelope.transfer(1j * omega), compute_uv=False)[:, 0]

    def summit(omega: Array) -> tuple[float, float]:
        values = gain(omega)
        (tops,) = np.nonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
        tops = tops[np.argsort(-values[tops + 1])[: budget // 100]]
        bracket = (omega[tops], omega[tops + 1], omega[tops + 2])
        found = elementwise.find_minimum(
            lambda w: -gain(w), bracket, tolerances={"frtol": 1e-12, "xrtol": 1e-15}
        )
        omega, values = np.r_[omega, found.x], np.r_[values, -found.f_x]
        return float(np.nanmax(values)), float(omega[np.nanargmax(values)])

    # Up to 1e4 times the fastest rate, where the rational part is constant to 1e-8.
    low = min(corners.min(), np.abs(poles).min(initial=np.inf)) / 100
    coarse = np.r_[0, envelopes.log_grid(low, 1e4 * corners.max(), 24, np.r_[poles, model.modes])]
    best, _ = summit(coarse)
    bound = envelope.gain(coarse)
    active = np.maximum(bound[1:], bound[:-1]) * 1.02 > best
    grid, unfinished = envelopes.filled(coarse, active, span, budget)
    peak, where = summit(grid)
    # Where the cells were only sampled, close in on the best of them.
    for _ in range(3):
        cell = min(int(np.searchsorted(coarse, where, side="right")) - 1, len(coarse) - 2)
        if not unfinished[max(cell - 1, 0) : cell + 2].any():
            break
        coarse = np.linspace(coarse[max(cell - 1, 0)], coarse[min(cell + 2, len(coarse) - 1)], 40)
        grid, unfinished = envelopes.filled(coarse, np.ones(39, bool), span, budget)
        best = max(best, peak)
        peak, where = summit(grid)
    return max(best, peak)
