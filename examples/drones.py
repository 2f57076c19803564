"""Five drones change from a line to a wedge in the plane, while the formation moves on."""

import control as ct
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from _output import save
from matplotlib.patches import Ellipse

import ctrl_delay as cd

A = np.kron([[0, 1], [0, -0.3]], np.eye(2))
drone = ct.ss(
    A, np.eye(4, 2, -2), np.eye(2, 4), 0, states=["x", "y", "vx", "vy"], inputs=["ax", "ay"]
)
radio = nx.path_graph(5)
positions = np.diag([1.0, 1, 0, 0])
# On the way, only the shape of the formation has a weight.
Q = np.kron(nx.laplacian_matrix(radio).toarray(), 2 * positions)
names = [f"drone{k}" for k in range(5)]
team = cd.Team(
    [drone] * 5, Q, np.eye(10), 0.05 * np.eye(2), 0.01 * np.eye(2), names=names, input_delay=0.1
)

line = np.array([[0, y, 0, 0] for y in (-8, -4, 0, 4, 8)], float).ravel()
wedge = np.array([[20 - abs(y), y, 0, 0] for y in (-4, -2, 0, 2, 4)], float).ravel()


def reference(t):
    """The shape changes smoothly between 3 s and 7 s."""
    share = (1 - np.cos(np.pi * np.clip((t - 3) / 4, 0, 1))) / 2
    return line + share * (wedge - line)


plan = cd.finite_horizon(
    team,
    radio,
    0.2,
    horizon=10,
    terminal_weight=100 * np.eye(20),
    initial_state=line,
    initial_covariance=0.1 * positions,
    reference=reference,
    dt=0.05,
)
print(plan)
plot = plan.plot(signals=["y", "ay"])
plot.axes[0, 0].set_ylabel("y [m]")
plot.axes[1, 0].set_ylabel("ay [m/s²]")
save(plot.figure, "drones_over_time.png")

figure, ax = plt.subplots(figsize=(7, 5.5), layout="constrained")
means, spreads = (each.reshape(5, 4, -1)[:, :2] for each in (plan.states, plan.state_std))
for name, mean, spread in zip(names, means, spreads):
    (path,) = ax.plot(*mean, label=name)
    for k in range(0, 201, 40):
        ax.add_patch(
            Ellipse(mean[:, k], *4 * spread[:, k], color=path.get_color(), alpha=0.35, lw=0)
        )
for k in range(0, 201, 40):
    ax.plot(*means[:, :, k].T, color="grey", linestyle=":", linewidth=1)
    ax.annotate(
        f"{plan.time[k]:g} s", means[-1, :, k], (0, 12), textcoords="offset points", ha="center"
    )
ax.set(xlabel="x [m]", ylabel="y [m]", ylim=(-10, 10), aspect="equal")
ax.set_title("Mean paths; the formation every 2 s, with two standard deviations")
figure.legend(loc="outside lower center", ncols=5)
save(figure, "drones.png")
