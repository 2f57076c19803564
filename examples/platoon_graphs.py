"""Which links are worth having in a platoon of ten, and up to what delay?"""

import networkx as nx
import numpy as np
from _output import save
from _vehicles import platoon

import ctrl_delay as cd

team = platoon(10)
cars = team.names
graphs = {
    "leader broadcasts": nx.DiGraph((cars[0], car) for car in cars[1:]),
    "pairs": nx.Graph(zip(cars[::2], cars[1::2])),
    "front to back": nx.path_graph(cars, nx.DiGraph),
    "both ways": nx.path_graph(cars),
}
sweep = cd.cost_sweep(team, graphs, np.linspace(0, 1.5, 61))

print(f"cost without communication: {sweep.cost_without_communication:.2f}")
for label, costs in zip(sweep.labels, sweep.costs):
    saved = sweep.cost_without_communication - costs
    halved = sweep.delays[np.argmax(saved < saved[0] / 2)]
    print(f"{label:>18}: saves {saved[0]:5.2f} without delay, and half of that at {halved:.2f} s")
save(sweep.plot().figure, "platoon_graphs.png")

for label, file in (("leader broadcasts", "broadcast.png"), ("both ways", "both_ways.png")):
    save(cd.network_plot(cd.synthesize(team, graphs[label], 0.2)), file)
