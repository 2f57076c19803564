"""Discrete designs of every kind, and a network that carries their runners' messages."""

from functools import cache

import control as ct
import numpy as np
from support import chain, ring

import ctrl_delay as cd

DT = 0.1
LINKS = DT * np.array([[0, 0, 2], [1, 0, 0], [0, 3, 0]])
DEAD = {"input_delay": [0.5, 0.1, 0], "output_delay": [0.1, 0, 0.2]}
BIAS = {"bias": [0.1, [0, 0.3], 0.02]}

# The options of the team, and those of the design.
KINDS = {
    "common": ({}, {"delay": 0.3}),
    "instant": (BIAS, {"delay": 0}),
    "silent": (DEAD, {"delay": np.inf}),
    "links": (BIAS, {"delay": LINKS}),
    "chain": ({}, {"graph": chain(3), "delay": 0.1, "strictly_proper": True}),
    "dead": (DEAD | BIAS, {"delay": LINKS}),
    "strict": (DEAD | BIAS, {"delay": LINKS * [0, 1, 1], "strictly_proper": True}),
    "strict instant": (BIAS, {"delay": 0, "strictly_proper": True}),
    "reach": (DEAD | BIAS, {"delay": 0.25, "reach": 1, "round_up": True}),
}


def mixed_team(**options):
    """Three agents of different sizes, one unstable, with cross weights and correlated noise."""
    rng = np.random.default_rng(3)
    agents = [
        ct.ss([[0, 1], [0.5, -1]], [[0], [1]], [[1, 0]], 0),
        ct.ss([[-1, 1, 0], [0, 0, 1], [0, -2, -1]], rng.normal(size=(3, 2)), np.eye(3)[:2], 0),
        ct.ss(0, 1, [[1], [2]], 0),
    ]
    root = rng.normal(size=(12, 10))
    W = root.T @ root / 10
    noise = {
        "QN": [1, np.eye(2), 0.5],
        "RN": [0.1, 0.05 * np.eye(2), 0.2 * np.eye(2)],
        "NN": [0.25, np.zeros((2, 2)), np.zeros((1, 2))],
    }
    return cd.Team(agents, W[:6, :6], W[6:, 6:], N=W[:6, 6:], **noise, **options)


@cache
def design_of(kind):
    of_team, of_design = KINDS[kind]
    return cd.synthesize(mixed_team(**of_team).sample(DT), **{"graph": ring(3)} | of_design)


class Fleet:
    """The runners of a design, behind a network that loses each message with some probability."""

    def __init__(self, design, loss=0.0, **options):
        self.runners = [agent.runner(**options) for agent in design.realize().agents]
        self.team = design.team
        self.loss = loss
        self.rng = np.random.default_rng(0)
        self.outboxes = []
        self.inboxes = []

    def step(self, y, applied=None):
        ys = np.split(y, np.cumsum(self.team.nmeas)[:-1])
        done = [None] * len(ys)
        if applied is not None:
            done = np.split(applied, np.cumsum(self.team.ncon)[:-1])
        self.outboxes.append({r.name: r.send(*own) for r, *own in zip(self.runners, ys, done)})
        self.inboxes.append({runner.name: self.inbox(runner) for runner in self.runners})
        return np.concatenate([r.receive(self.inboxes[-1][r.name]) for r in self.runners])

    def inbox(self, runner):
        return {
            sender: self.outboxes[-1 - ticks][sender][runner.name]
            for sender, ticks in runner.receives.items()
            if ticks < len(self.outboxes) and self.rng.random() >= self.loss
        }
