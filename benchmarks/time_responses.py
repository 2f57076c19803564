"""Time responses of a closed loop with many channels: eight quadrotors on delayed links."""

import itertools
import tracemalloc

import control as ct
import numpy as np
import scipy.special
from harness import Figure, at_most, check, timed
from large_teams import quadrotors

import ctrl_delay as cd

T = np.linspace(0, 5, 501)
NOISE = np.random.default_rng(0).normal(size=(128, 501))


def closed_loop():
    """A system that has done no work yet."""
    return cd.synthesize(*quadrotors(), "latency").closed_loop


def checked_step(loop, column):
    """The step response at T, from a run whose Laplace transform is the transfer function's."""
    # Every delay is a whole number of milliseconds, so the response is smooth in each cell.
    edges = np.r_[np.linspace(0, 0.3, 301), np.linspace(0.35, 5, 94)]
    nodes, weights = scipy.special.roots_sh_legendre(8)
    cells = [(a + (b - a) * nodes, (b - a) * weights) for a, b in itertools.pairwise(edges)]
    t, weights = (np.concatenate(each) for each in zip(*cells))
    times = np.union1d(t, T)
    y = cd.step_response(loop, times, input_indices=column).outputs[:, 0]
    check(y[:, times.searchsorted(t)] @ (6 * np.exp(-6 * t) * weights), loop(6)[:, column], 1e-7)
    return y[:, times.searchsorted(T)]


def quadrotor_responses():
    rng = np.random.default_rng(1)
    A = rng.normal(size=(400, 400)) / 20 - 2 * np.eye(400)
    free = ct.ss(A, rng.normal(size=(400, 128)), rng.normal(size=(128, 400)), 0)
    theirs, _ = timed(lambda: ct.forced_response(free, T, NOISE))
    step = checked_step(closed_loop(), 3)
    # A function is followed step by step, without the convolution that serves samples.
    start = cd.forced_response(
        closed_loop(), T[:9], lambda t: [np.interp(t, T, row) for row in NOISE]
    ).outputs
    jobs = [
        (
            "Quadrotors, a step on one input, beside 400 states without delay",
            lambda loop: cd.step_response(loop, T, input_indices=3).outputs[:, 0],
            step,
        ),
        ("  on all 128 inputs", lambda loop: cd.step_response(loop, T).outputs[:, 3], step),
        (
            "  sampled noise on all inputs",
            lambda loop: cd.forced_response(loop, T, NOISE).outputs[:, :9],
            start,
        ),
    ]
    for label, job, expected in jobs:
        loops = [closed_loop() for _ in range(2)]
        ours, y = timed(lambda job=job, loops=loops: job(loops.pop()).copy(), len(loops))
        check(y, expected, 1e-7)
        yield at_most(label, ours, theirs, 20)
    tracemalloc.start()
    loop = closed_loop()
    for _, job, _ in jobs:
        job(loop)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    yield Figure("  most memory allocated by any of them", f"{peak:.0f} MB", "1 GB", peak < 1000)


JOBS = [quadrotor_responses]
