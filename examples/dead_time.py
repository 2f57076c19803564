"""One process with a long dead time: the optimal LQG controller, a Smith predictor and Padé."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from _output import save

import ctrl_delay as cd

# A heater whose power takes 8 s to reach a tank with a time constant of 10 s.
dead_time = 8.0
tank = ct.ss(-0.1, 0.1, 1, 0, name="tank", inputs="power", outputs="reading", states="temperature")
team = cd.Team([tank], Q=1, R=0.3, QN=0.1, RN=0.01, input_delay=dead_time, bias=0.02)
design = cd.synthesize(team, [[0]], 0)

# The Smith predictor is around a PI controller that cancels the tank's pole, with a filter against
# the sensor's noise. Of a few speeds, it gets the one with the least cost.
s = ct.tf("s")


def smith(seconds):
    pi = (10 * s + 1) / (seconds * s * (seconds / 4 * s + 1))
    return -cd.feedback(pi, tank - tank * cd.delay(dead_time))


best = min(map(smith, (1, 2, 4)), key=lambda K: cd.score(design, K).cost)
controllers = {"optimal": design.controller, "Smith predictor": best}
for order in (0, 1, 2):
    controllers[f"LQG on Padé {order}"] = cd.pade_design(team, [[0]], 0, order).nominal_controller

process = tank * cd.delay(dead_time)
t = np.linspace(0, 80, 801)
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 6), layout="constrained")
print(f"{'controller':<24}{'cost':>9}{'phase margin':>16}{'delay margin':>16}")
for name, K in controllers.items():
    score = cd.score(design, K)
    if not score.stable:
        print(f"{name:<24} unstable")
        continue
    L = -K * process
    print(
        f"{name:<24}{score.cost:9.4f}{abs(cd.margin(L)[1]):12.1f} deg{cd.delay_margin(L):14.2f} s"
    )
    # A load enters after the dead time, so nobody can answer it for 8 s.
    temperature = cd.feedback(tank, -K * cd.delay(dead_time))
    style = {"color": "k", "linestyle": "--", "zorder": 3} if name == "optimal" else {}
    top.plot(t, cd.step_response(temperature, t).outputs, label=name, **style)
    bottom.plot(t, cd.step_response(K * temperature, t).outputs, **style)

top.set(ylabel="Temperature [K]", title="After a step of 1 kW in the load")
bottom.set(ylabel="Commanded power [kW]", xlabel="Time [s]")
top.legend()
save(figure, "dead_time.png")
