"""Norms and margins of large systems."""

import tracemalloc

import control as ct
import numpy as np
from harness import Figure, at_most, check, timed
from large_teams import quadrotors

import ctrl_delay as cd


def quadrotor_norm():
    rng = np.random.default_rng(1)
    A = rng.normal(size=(400, 400)) / 20 - 2 * np.eye(400)
    free = ct.ss(A, rng.normal(size=(400, 128)), rng.normal(size=(128, 400)), 0)
    noise = rng.normal(size=(128, 501))
    theirs, _ = timed(lambda: ct.forced_response(free, np.linspace(0, 5, 501), noise))
    # Each run gets a system that has done no work yet.
    designs = [cd.synthesize(*quadrotors(), "latency") for _ in range(3)]
    loops = [design.closed_loop for design in designs]
    ours, norm = timed(lambda: cd.norm(loops.pop()), 2)
    check(norm**2, designs[0].cost, 1e-9)
    yield at_most("Quadrotors, H2 norm, beside simulating 400 states", ours, theirs, 20)
    tracemalloc.start()
    cd.norm(loops.pop())
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    yield Figure("  its memory", f"{megabytes:.0f} MB", "at most 1000", megabytes <= 1000)


JOBS = [quadrotor_norm]
