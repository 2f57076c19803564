"""How far from optimal is a Padé design? It depends on the delay, and on the weights."""

import control as ct
import numpy as np
from _output import save
from _vehicles import platoon

import ctrl_delay as cd

team = platoon(4)
graph = np.ones((4, 4))
table = cd.compare_pade(team, graph, 0.5, orders=(0, 1, 2, 4))
print(table, end="\n\n")
save(table.plot().figure, "pade_excess.png")
save(table.bode_plot().figure, "pade_bode.png")
save(table.singular_values_plot().figure, "pade_singular_values.png")
step = table.step_plot("car0_command_load", ["car0_position", "car1_position", "car1_command"], 8)
for ax, unit in zip(step.axes.flat, ["m", "m", "m/s²"]):
    ax.set_ylabel(f"{ax.get_ylabel()} [{unit}]")
save(step.figure, "pade_step.png")

# Two masses that lift one load: the weight R couples their inputs.
mass = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
Q = np.kron([[2, -1], [-1, 2]], np.diag([1, 0]))
R = [[1, 0.8], [0.8, 1]]
lifters = cd.Team([mass, mass], Q, R, QN=1, RN=0.01)
cases = {f"platoon, {delay} s": (team, delay) for delay in (0.1, 0.5, 2, 10)}
cases["coupled inputs, 0.5 s"] = (lifters, 0.5)

orders = (0, 1, 2, 4, 8)
print(f"\n{'excess over the optimum':<24}", *(f"order {k}" for k in orders), "no links", sep="  ")
for label, (agents, delay) in cases.items():
    table = cd.compare_pade(agents, np.ones((len(agents),) * 2), delay, orders)
    rows = [*table.pade.values(), table.no_communication]
    print(f"{label:<24}", *(f"{row.excess / row.optimal_cost:7.0e}" for row in rows), sep="  ")
