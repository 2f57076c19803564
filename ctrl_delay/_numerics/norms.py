"""H2 and H-infinity norms of stable models."""

import numpy as np

from .._base import linalg
from .._base.arrays import Array
from .._base.threads import one_thread
from .._core import legendre, structure
from .._core.model import Model
from . import pade, responses
from .simulation import Simulation

# The energy has converged when a longer run changes it by less than this fraction.
_SETTLED = 1e-10

# A response that still rings after this many steps has its tail summed in closed form.
_RINGING_STEPS = 100

# The most states of the model that sums that tail.
_TAIL_STATES = 1_500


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
