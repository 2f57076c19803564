"""The paper's graph of four agents, between its limits of no delay and no communication."""

import control as ct
import numpy as np
from _output import save

import ctrl_delay as cd

# Agents 1, 2 and 3 hear one another, and agent 4 only listens.
S = np.array([[1, 1, 1, 0], [1, 1, 1, 0], [1, 1, 1, 0], [1, 1, 1, 1]])
agents = [ct.ss([[0, 1], [-k, -0.4]], [[0], [1]], [[1, 0]], 0) for k in (1, 1.5, 2, 2.5)]
Q = np.kron(4 * np.eye(4) - np.ones((4, 4)), np.diag([3, 0]))
team = cd.Team(agents, Q, np.eye(4), QN=1, RN=0.01, names=["1", "2", "3", "4"])

for delay in (0, 0.5, 2, np.inf):
    print(f"delay {delay:>3} s: cost {cd.synthesize(team, S, delay).cost:.4f}")

central = team.plant.lft(ct.h2syn(team.plant, 4, 4))
print(f"complete graph, no delay: {cd.synthesize(team, np.ones((4, 4)), 0).cost:.4f}")
print(f"ct.h2syn:                 {ct.norm(central, 2) ** 2:.4f}")
print(f"no links:                 {cd.synthesize(team, np.eye(4), 0).cost:.4f}\n")

real = cd.synthesize(team, S, 0.5).realize("paper")
print(real.agents["2"])
save(real.plot(), "four_agents_network.png")
save(cd.cost_sweep(team, S, np.linspace(0, 4, 81)).plot().figure, "four_agents_cost.png")
