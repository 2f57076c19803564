"""Poles and stability of large systems, beside the same work without a delay."""

import control as ct
import numpy as np
from harness import at_most, timed
from large_teams import quadrotors

import ctrl_delay as cd


def heat_equation():
    n = 200
    rate = (n + 1) ** 2
    A = rate * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    loop = cd.feedback(ct.ss(A, rate * np.eye(n, 1), np.eye(1, n, n // 2), 0) * cd.delay(0.1))
    ours, _ = timed(loop.poles)
    theirs, _ = timed(lambda: cd.pade(loop, 200).poles())
    yield at_most(
        "200 poles of a heat equation, against a Padé model of order 200", ours, theirs, 0
    )


def team_closed_loop():
    team, graph = quadrotors()
    design_time, _ = timed(lambda: cd.synthesize(team, graph, "latency"))
    ours, _ = timed(lambda: cd.is_stable(cd.synthesize(team, graph, "latency").closed_loop))
    job = "Design, closed loop and stability of eight quadrotors, against the design"
    yield at_most(job, ours, design_time, 0)


JOBS = [heat_equation, team_closed_loop]
