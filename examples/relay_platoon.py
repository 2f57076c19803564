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
print("a message from car0 arrives after", design.arrival_times[1:, 0].round(3), "s")
print(f"waiting for the slowest path would cost {cd.synthesize(team, graph, 0.55).cost:.6g}")
save(design.realize("innovation").plot(), "relay_network.png")

# car0 starts 1 m ahead of its place, and each of the others reacts when it hears of that.
t = np.linspace(0, 1.5, 601)
reaction = design.simulate(t, initial_state={"car0": [1, 0, 0]}).signals["u"]
figure, ax = plt.subplots(layout="constrained")
for name, command, arrival in list(zip(team.names, reaction, design.arrival_times[:, 0]))[1:]:
    (line,) = ax.plot(t, command / np.abs(command).max(), label=name)
    ax.axvline(arrival, color=line.get_color(), linestyle=":")
ax.set(xlabel="Time [s]", ylabel="Command / its peak", title="After car0 starts 1 m ahead")
ax.plot([], [], "k:", label="the message arrives")
ax.legend()
save(figure, "relay_reaction.png")
save(cd.string_stability_plot(design, signal="position", gaps=True).figure, "relay_string.png")

# On a clock the delays are whole samples, and the controller is a plain StateSpace.
clocked = team.sample(0.05)
for strictly_proper in (False, True):
    sampled = cd.synthesize(clocked, graph, "latency", strictly_proper=strictly_proper)
    print(f"at 20 Hz, strictly_proper={strictly_proper}: cost {sampled.cost:.6g}")
