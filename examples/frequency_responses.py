"""What the delay does to the controller and to the closed loop, over frequency."""

import networkx as nx
import numpy as np
from _output import save
from _vehicles import platoon

import ctrl_delay as cd

team = platoon(10)
graph = nx.path_graph(team.names, nx.DiGraph)
designs = {f"delay {delay} s": cd.synthesize(team, graph, delay) for delay in (0, 0.2, 1)}
omega = np.geomspace(0.05, 30, 300)
labels = list(designs)

controllers = [design.controller for design in designs.values()]
link = {"inputs": "car0_gps", "outputs": "car1_command"}
title = "The controller, from car0's position to car1's command"
plot = cd.bode_plot(controllers, omega, label=labels, title=title, **link)
save(plot.figure, "frequency_link.png")

loops = [design.physical_loop for design in designs.values()]
gust = {"inputs": "car0_w[0]", "outputs": [f"{car}_command" for car in team.names[1:]]}
title = "From a gust on car0 to the commands of the other nine"
plot = cd.singular_values_plot(loops, omega, label=labels, title=title, **gust)
save(plot.figure, "frequency_closed_loop.png")

for label, design in designs.items():
    loop = design.closed_loop
    print(f"{label}: H2 norm {cd.norm(loop, 2):.4f}, H-infinity norm {cd.norm(loop, 'inf'):.4f}")

fir = designs["delay 1 s"].realize("innovation").agents["car0"].fir
save(fir.plot().figure, "frequency_kernel.png")
