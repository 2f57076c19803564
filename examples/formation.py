"""The optimal controller for four vehicles whose messages take 0.3 s."""

import matplotlib.pyplot as plt
import networkx as nx
from _output import save
from _vehicles import platoon

import ctrl_delay as cd

team = platoon(4)
graph = nx.cycle_graph(team.names, nx.DiGraph)
design = cd.synthesize(team, graph, delay=0.3)
print(design)

print(f"\ninstant communication: {cd.synthesize(team, graph, 0).cost:.4f}")
print(f"0.3 s of delay:        {design.cost:.4f}")
print(f"no communication:      {design.cost_without_communication:.4f}\n")

plt.figure(figsize=(7, 8))
plot = cd.bode_plot(
    design.controller,
    omega_limits=[0.05, 30],
    inputs="car0_gps",
    outputs=["car0_command", "car1_command"],
    title="How car0 and car1 react to car0's position",
)
save(plot.figure, "formation_bode.png")
save(design.realize().agents["car1"].plot(), "formation_agent.png")
