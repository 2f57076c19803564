"""Bilateral teleoperation: two arms that follow each other across a link of unknown delay."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from _output import save

import ctrl_delay as cd


def arm(name, mass, friction):
    A = [[0, 1], [0, -friction / mass]]
    B = [[0], [1 / mass]]
    return ct.ss(A, B, [[1, 0]], 0, name=name, states=["position", "speed"], inputs="force")


# The cost is the gap between the arms. The operator pushes harder than the remote scene does.
gap = np.array([[1, -1], [-1, 1]])
Q = np.kron(400 * gap + 0.1 * np.eye(2), np.diag([1, 0]))
team = cd.Team([arm("local", 1, 2), arm("remote", 2, 3)], Q, np.eye(2), QN=[4, 1], RN=1e-5)
link = np.ones((2, 2))
assumed = 0.15
design = cd.synthesize(team, link, assumed)
print(design)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
t = np.linspace(0, 4, 401)
push = cd.impulse_response(design.closed_loop, t, input_indices="local_w[0]")
for name in team.names:
    left.plot(t, push.states[push.state_labels.index(f"{name}_position"), 0], label=name)
left.set(xlabel="Time [s]", ylabel="Position [m]", title="A tap on the local arm")
left.grid(True, alpha=0.4)
left.legend()

delays = np.linspace(0, 0.6, 13)
cd.cost_sweep(team, link, delays).plot(right)
costs = [cd.mismatch_cost(design, delay) for delay in delays]
right.plot(delays, costs, "C3", label=f"designed for {assumed} s")
right.legend(fontsize="small")
right.set(xlabel="True delay [s]", title="The cost of a wrong guess")
print(f"behind {delays[-1]} s it costs {costs[-1]:.4g}; an unstable loop would cost inf")
save(figure, "teleoperation.png")
