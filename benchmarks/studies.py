"""What a user does with a design: other delays, Padé designs, a simulation, margins, a file."""

import tempfile
from pathlib import Path

import control as ct
import networkx as nx
import numpy as np
from harness import NOISE, SENSOR, Figure, at_most, check, timed, weight
from large_teams import grid, quadrotors

import ctrl_delay as cd

TIMES = np.linspace(0, 5, 501)


def yardstick():
    """The time of `ct.forced_response` for 400 states and 128 inputs and outputs."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(400, 400)) / 20 - 2 * np.eye(400)
    system = ct.ss(A, rng.normal(size=(400, 128)), rng.normal(size=(128, 400)), 0)
    inputs = rng.normal(size=(128, len(TIMES)))
    return timed(lambda: ct.forced_response(system, TIMES, inputs))[0]


def trucks():
    """Six trucks with dead times and a bias, which hear their neighbours after 0.1 s."""
    agents = [
        ct.ss([[0, 1, 0], [0, 0, 1], [0, 0, -rate]], [[0], [0], [rate]], [[1, 0, 0]], 0)
        for rate in np.linspace(1.6, 2, 6)
    ]
    real = {"input_delay": [0.3, 0.2] * 3, "output_delay": 0.05, "bias": 0.01}
    team = cd.Team(agents, weight(6), np.eye(6), 1, SENSOR, G=NOISE, **real)
    graph = np.eye(6, k=1) + np.eye(6, k=-1)
    return team, graph, 0.1 * graph


def mismatch():
    team, graph = quadrotors()
    design, *fresh = (cd.synthesize(team, graph, "latency") for _ in range(3))
    ours, cost = timed(lambda: cd.mismatch_cost(fresh.pop(), 0.1), len(fresh))
    if not design.cost < cost < design.cost_without_communication:
        raise AssertionError("a timed answer is not between the optimum and no communication")
    yield at_most("Quadrotors: mismatch_cost, against ct.forced_response", ours, yardstick(), 20)


def mismatch_with_reach():
    seconds = []
    for side in (6, 12):
        team, graph = grid(side)
        nx.set_edge_attributes(graph, 0.1, "slow")
        design = cd.synthesize(team, graph, "latency", reach=1)
        seconds.append(timed(lambda design=design: cd.mismatch_cost(design, "slow"), 1)[0])
    yield at_most("Mesh of 144 with reach 1: mismatch_cost, against 36", *seconds[::-1], 6)


def scores():
    design = cd.synthesize(*quadrotors(), "latency")
    controller = design.controller
    ours, score = timed(lambda: cd.score(design, controller), 1)
    check(score.cost, design.cost, 1e-8)
    yield at_most("Quadrotors: score, against ct.forced_response", ours, yardstick(), None)


def pade_comparison():
    for name, problem in (("Quadrotors", (*quadrotors(), "latency")), ("Six trucks", trucks())):
        seconds, table = timed(lambda problem=problem: cd.compare_pade(*problem), 1)
        check(table.pade[4].true_cost, table.design.cost, 1e-5)
        yield Figure(f"{name}: compare_pade", f"{seconds:.3g} s", "under 60 s", seconds < 60)


def linear_simulation():
    team, graph = quadrotors()
    theirs = yardstick()
    for name, own in (("continuous", team), ("100 Hz", team.sample(0.01))):
        design = cd.synthesize(own, graph, "latency", round_up=True)
        for run, most in (("first", None), ("second", 20)):
            ours = timed(lambda design=design: design.simulate(TIMES, seed=0), 1)[0]
            job = f"Quadrotors, {name}: the {run} simulate with noise, against ct.forced_response"
            yield at_most(job, ours, theirs, most)


def input_margins():
    team, graph, delay = trucks()
    ours, margins = timed(lambda: cd.synthesize(team, graph, delay).margins(0))
    sampled = cd.synthesize(team.sample(0.01), graph, delay).margins(0)
    check(margins[0].phase, sampled[0].phase, 1e-3)
    yield Figure("One truck of six: design and margins", f"{ours:.3g} s", "about 1 s", ours < 1.5)


def files():
    theirs, design = timed(lambda: cd.synthesize(*grid(32), "latency", reach=1), 1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mesh.json")
        ours, loaded = timed(lambda: cd.save(design, path) or cd.load(path), 1)
    check(loaded.cost, design.cost, 1e-12)
    yield at_most("Mesh of 1,024: save and load, against the design", ours, theirs, None)


JOBS = [
    mismatch,
    mismatch_with_reach,
    scores,
    pade_comparison,
    linear_simulation,
    input_margins,
    files,
]
