"""A platoon that relays messages hop by hop, in continuous time and on a 20 Hz clock."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from _output import save
from _vehicles import platoon

import ctrl_delay as cd

team = platoon(5)
graph = nx.path_graph(team.names, nx.DiGraph)
nx.set_edge_attributes(graph, 0.1, "latency")
graph.edges["car2", "car3"]["latency"] = 0.25

design = cd.synthesize(team, graph, "latency")
print(design)
print("news from car0 arrives after", design.arrival_times[1:, 0].round(3), "s")
print(f"waiting for the slowest path would cost {cd.synthesize(team, graph, 0.55).cost:.6g}")
save(design.realize("innovation").plot(), "relay_network.png")

t = np.linspace(0, 1.5, 601)
reaction = cd.step_response(design.controller, t, input_indices="car0_gps").outputs[:, 0]
figure, ax = plt.subplots(layout="constrained")
for name, command, arrival in list(zip(team.names, reaction, design.arrival_times[:, 0]))[1:]:
    (line,) = ax.plot(t, command / np.abs(command).max(), label=name)
    ax.axvline(arrival, color=line.get_color(), linestyle=":")
ax.set(xlabel="Time [s]", ylabel="Command / its peak", title="After a step in car0's measurement")
ax.legend()
save(figure, "relay_reaction.png")

# On a clock the delays are whole samples, and the controller is a plain StateSpace.
dt, cars = 0.05, [car.sample(0.05) for car in team.agents]
gaps = np.diff(np.eye(5), axis=0)
Q = 9 * gaps.T @ gaps + 0.09 * np.eye(5)
gust = [[dt**2 / 2], [dt], [0]]
clocked = cd.Team(cars, Q, np.eye(5), QN=1 / dt, RN=0.05**2 / dt, G=gust, cost_on="outputs")
for strictly_proper in (False, True):
    sampled = cd.synthesize(clocked, graph, "latency", strictly_proper=strictly_proper)
    print(f"at 20 Hz, strictly_proper={strictly_proper}: cost {sampled.cost:.6g}")
