"""Discrete-time equivalents. A discrete `Model` has no channels, and A is its update matrix."""

from dataclasses import replace

import numpy as np

from .._base import limits, linalg
from .._base.arrays import Array
from .._core import algebra, structure
from .._core.channels import Channel, Kernel, PureDelay
from .._core.model import Model
from .._core.piecewise import Piecewise
from .responses import ON_JUMP
from .simulation import Simulation

# A delay within this fraction of a whole number of samples is that number.
WHOLE = 1e-9

# A direction this weak among the taps is simulation error.
_NO_TAP = 1e-11


def shift_register(taps: Array) -> Model:
    """`y[k] = sum over j of taps[j] u[k - j]`, storing each input no longer than it is needed."""
    _, p, m = taps.shape
    used: Array = np.any(taps[1:], axis=1)
    lengths = [int(np.flatnonzero(column).max(initial=-1)) + 1 for column in used.T]
    limits.SAMPLED.check(sum(lengths))
    A = linalg.block_diag([np.eye(k, k=-1) for k in lengths])
    B = linalg.block_diag([np.eye(k, 1) for k in lengths])
    C = np.hstack([np.zeros((p, 0)), *(taps[1 : k + 1, :, j].T for j, k in enumerate(lengths))])
    return Model(A, B.reshape(len(A), m), C, taps[0])


def sample_delay(steps: int, size: int) -> Model:
    """A delay of whole samples."""
    limits.SAMPLED.check(steps * size)
    taps = np.zeros((steps + 1, size, size))
    taps[steps] = np.eye(size)
    return shift_register(taps)


def _in_samples(tau: float, dt: float) -> tuple[int, float]:
    """The whole samples in a delay, and the fraction left over."""
    whole = int(np.floor(tau / dt * (1 + WHOLE)))
    fraction = tau / dt - whole
    return whole, fraction if fraction > WHOLE * whole else 0.0


def _interpolating(channel: Channel, dt: float) -> Model:
    """A channel acting on a signal that is joined by straight lines between its samples."""
    whole, fraction = _in_samples(channel.tau, dt)
    taps = np.zeros((whole + 2, channel.noutputs, channel.ninputs))
    if not isinstance(channel, Kernel):
        taps[whole:, 0, 0] = 1 - fraction, fraction
        return shift_register(taps)
    r, weighted = channel.table.quadrature(1, dt * np.arange(whole + 1))
    cell = np.minimum(r // dt, whole).astype(int)
    share = (r / dt - cell)[:, None, None]
    np.add.at(taps, cell, (1 - share) * weighted)
    np.add.at(taps, cell + 1, share * weighted)
    return _smaller_register(taps)


def _smaller_register(taps: Array) -> Model:
    if taps.shape[1] < taps.shape[2]:
        return shift_register(taps.swapaxes(1, 2)).transposed()
    return shift_register(taps)


def closed_over_taps(model: Model, dt: float) -> Model:
    """A model whose rational part is sampled already, with taps in place of its channels."""
    return algebra.substituted(model, _interpolating_all(model, dt))


def _interpolating_all(model: Model, dt: float) -> list[Model]:
    widths = (min(c.ninputs, c.noutputs) * c.tau / dt for c in model.channels)
    limits.SAMPLED.check(model.nstates + sum(widths))
    return [_interpolating(channel, dt) for channel in model.channels]


def _flow(model: Model, time: float) -> tuple[Array, Array]:
    """With `[u; w]` held: the maps from `[x; u; w]` to x after `time`, and to its mean."""
    n, m = model.B.shape
    joint = np.zeros((2 * n + m, 2 * n + m))
    joint[:n, : n + m], joint[n + m :, :n] = np.hstack([model.A, model.B]) * time, np.eye(n)
    moved = linalg.expm(joint)
    return moved[:n, : n + m], moved[n + m :, : n + m]


def hold_with_loops(model: Model, dt: float) -> Model:
    """Zero-order hold to second order in `dt`: each channel carries its mean over a sample.

    An output needs values at the sampling instants, so the channels that it reads directly
    get a second copy that gives those.
    """
    n, p = model.nstates, model.noutputs

    def z_from(states: Array) -> Array:
        return model.Cz @ states + np.hstack([np.zeros((model.nz, n)), model.D[p:]])

    moved, mean = _flow(model, dt)
    z_mean = z_from(mean)
    rows, parts, reads = [z_mean], _interpolating_all(model, dt), []
    for channel, z, w in zip(model.channels, model.z_slices, model.w_slices):
        if not model.Dyw[:, w].any():
            continue
        reads.append(model.Dyw[:, w])
        whole, fraction = _in_samples(channel.tau, dt)
        if isinstance(channel, PureDelay):
            rows.append(z_from(_flow(model, dt * (1 - fraction) if fraction else 0.0)[0])[z])
            parts.append(sample_delay(whole + bool(fraction), 1))
        elif isinstance(channel, Kernel):
            r, weighted = channel.table.quadrature(0, dt * np.arange(whole + 1))
            taps = np.zeros((whole + 2, *weighted.shape[1:]))
            np.add.at(taps, np.minimum(r // dt, whole).astype(int) + 1, weighted)
            rows.append(z_mean[z])
            parts.append(_smaller_register(taps))
    limits.SAMPLED.check(n + sum(part.nstates for part in parts))
    y = np.hstack([model.Cy, model.Dyu, np.zeros((p, model.nw)), *reads])
    M = np.vstack([moved, np.zeros((p, moved.shape[1])), *rows])
    M = np.pad(M, ((0, 0), (0, y.shape[1] - M.shape[1])))
    M[n : n + p] = y
    inner = algebra.stack(parts)
    return algebra.star(Model(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]), inner, *inner.shape)


def _compact_register(taps: Array) -> Model:
    """A shift register on the few combinations of its inputs that the late taps use."""
    scale = np.abs(taps).max(axis=(0, 2), keepdims=True)
    relative = taps / np.where(scale, scale, 1)
    units = np.abs(relative).max(axis=(0, 1))
    relative = relative / np.where(units, units, 1)
    basis, late = np.zeros((0, taps.shape[2])), []
    for tap in relative[:0:-1]:
        _, sizes, directions = np.linalg.svd(tap - tap @ basis.T @ basis, full_matrices=False)
        new = directions[sizes > _NO_TAP]
        basis = np.vstack([basis, np.linalg.qr((new - new @ basis.T @ basis).T)[0].T])
        late.append(np.pad(tap @ basis.T, ((0, 0), (0, taps.shape[2] - len(basis)))))
    stored = np.array([np.zeros(taps.shape[1:]), *late[::-1]])[:, :, : len(basis)]
    stored[np.abs(stored) < _NO_TAP / 100] = 0
    register = shift_register(stored * scale)
    return replace(register, B=register.B @ (basis * units), D=taps[0])


def hold_exactly(model: Model, dt: float) -> Model:
    """The exact zero-order-hold equivalent of a model with no channel inside a loop.

    The next state and the output are linear in finitely many past samples of the state and the
    input. A run that clears the state at every sample measures those taps.
    """
    n, (p, m) = model.nstates, model.shape
    span = structure.longest_chain(model)
    limits.SAMPLED.check(span / dt)
    depth = structure.longest_chain(model, np.ones(len(model.channels)))
    count = int(span / dt + depth) + 2
    pulse = np.zeros((2, 1, m, n + m))
    pulse[0, 0, :, n:] = np.eye(m)
    forcing = Piecewise(dt * np.array([0.0, 1, count]), pulse)
    run = Simulation(model, np.eye(n, n + m), forcing, rtol=1e-10)
    taps = np.zeros((count, n + p, n + m))
    for k in range(count):
        run.run_to((k + 1) * dt)
        taps[k, :n], run.state = run.state, np.zeros((n, n + m))
        taps[k, n:] = run.outputs(np.array([k * dt]), (WHOLE + ON_JUMP) * k * dt)[0]
        run.outputs.forget_before(run.time)
        run.states.forget_before(run.time)
    d = model.state_scale
    rows, columns = np.r_[1 / d, np.ones(p)], np.r_[d, np.ones(m)]
    taps *= np.outer(rows, columns)
    # What the simulation leaves where no path leads must not become a register.
    size = np.abs(taps)
    taps[size < 1e-14 * np.minimum(size.max(axis=(0, 1)), size.max(axis=(0, 2))[:, None])] = 0
    candidates = [_compact_register(taps), _compact_register(taps.swapaxes(1, 2)).transposed()]
    R = min(candidates, key=lambda register: register.nstates)
    B, C, D = R.B / columns, R.C / rows[:, None], R.D / np.outer(rows, columns)
    A = np.block([[D[:n, :n], C[:n]], [B[:, :n], R.A]])
    return Model(A, np.vstack([D[:n, n:], B[:, n:]]), np.hstack([D[n:, :n], C[n:]]), D[n:, n:])
