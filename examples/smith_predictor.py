"""Delay systems on their own: a Smith predictor beside a PI controller, with margins."""

import control as ct
import numpy as np
from _output import save

import ctrl_delay as cd

s = ct.tf("s")
model = 2 / (5 * s + 1)
dead_time = cd.delay(4)
plant = model * dead_time
print(plant)

cautious = 0.3 * (1 + 1 / (5 * s))
smith = cd.feedback(1.5 * (1 + 1 / (5 * s)), model * (1 - dead_time))
labels = ["PI", "Smith predictor"]
loops = [plant * cautious, plant * smith]
closed = [cd.feedback(loop) for loop in loops]

for label, loop, system in zip(labels, loops, closed):
    gain, phase, _, _ = cd.margin(loop)
    print(
        f"{label}: gain margin {gain:.2f}, phase margin {phase:.1f} deg, delay margin "
        f"{cd.delay_margin(loop):.2f} s, settles in {cd.step_info(system)['SettlingTime']:.1f} s"
    )
    loop.update_names(name=label)
print("poles with the predictor:", closed[1].poles().round(6))

plot = cd.step_response(closed, 40).plot(
    label=labels, title="Set-point step", legend_loc="lower right"
)
plot.axes[0, 0].set_ylabel("Output / set point")
save(plot.figure, "smith_step.png")

plot = cd.bode_plot(loops, np.geomspace(0.02, 3, 500), title="Loop gains", display_margins=True)
save(plot.figure, "smith_bode.png")

plot = cd.nyquist_plot(loops, title="Loop gains", mirror_style=False, max_curve_magnitude=2)
save(plot.figure, "smith_nyquist.png")
