"""Many runs of the runners at once, beside one run."""

import control as ct
import numpy as np
from harness import DELAY, at_most, formation, in_turns, rings, vehicles
from large_teams import quadrotors

import ctrl_delay as cd


def with_drag(linear):
    def rates(t, x, u, params):
        return linear.A @ x + linear.B @ u - 0.1 * np.diag([0, 1, 0]) @ (x * np.abs(x))

    return ct.nlsys(rates, lambda t, x, u, params: x[:1], states=3, inputs=1, outputs=1)


def hundred_runs():
    ring = cd.synthesize(formation(6).sample(0.01), rings(6), DELAY)
    team, mesh = quadrotors()
    flying = cd.synthesize(team.sample(0.01), mesh, "latency", round_up=True)
    jobs = [
        ("Monte Carlo of six vehicles, 100 runs beside one", ring, {"saturation": 3}),
        ("  with a nonlinear plant", ring, {"plant": [with_drag(own) for own in vehicles(6)]}),
        ("  of the quadrotors", flying, {}),
    ]
    for label, design, options in jobs:

        def study(runs, design=design, options=options):
            return cd.monte_carlo(design, 5, runs, loss=0.1, seed=0, **options)

        (many, _), (one, _) = in_turns(lambda: study(100), lambda: study(1), 2)
        yield at_most(label, many, one, 10)


JOBS = [hundred_runs]
