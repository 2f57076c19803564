"""How a manoeuvre's time and memory grow with its horizon."""

import tracemalloc

import numpy as np
from harness import DELAY, Figure, at_most, check, formation, rings, timed

import ctrl_delay as cd


def long_horizon():
    team, dt = formation(6), 0.05

    def planned(samples):
        plan = cd.finite_horizon(
            team, rings(6), DELAY, samples * dt, initial_state=np.arange(18), dt=dt
        )
        return plan.cost, plan.agents[0].runner()

    times, costs, peaks = [], [], []
    for samples in (10_000, 1_000):
        seconds, (cost, _) = timed(lambda samples=samples: planned(samples), 2)
        tracemalloc.start()
        planned(samples)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
        times.append(seconds)
        costs.append(cost)
    check(
        (costs[0] - costs[1]) / (9_000 * dt),
        cd.synthesize(team.sample(dt), rings(6), DELAY).cost,
        1e-8,
    )
    yield at_most("Manoeuvre of six vehicles, 10,000 samples beside 1,000", *times, 12)
    memory = f"{peaks[0] / peaks[1]:.2f} times ({peaks[0]:.0f} MB / {peaks[1]:.0f} MB)"
    yield Figure("  its memory", memory, "at most 12", peaks[0] <= 12 * peaks[1])


JOBS = [long_horizon]
