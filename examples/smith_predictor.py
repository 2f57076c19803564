"""Delay systems on their own: a Smith predictor beside a PI controller, with margins."""

import control as ct
import numpy as np
from _output import save

import ctrl_delay as cd

s = ct.tf("s")
model, dead_time = 2 / (5 * s + 1), cd.delay(4)
plant = model * dead_time

cautious = 0.3 * (1 + 1 / (5 * s))
smith = cd.feedback(1.5 * (1 + 1 / (5 * s)), model * (1 - dead_time))
loops = {"PI": plant * cautious, "Smith predictor": plant * smith}
closed = [cd.feedback(loop) for loop in loops.values()]

for (label, loop), system in zip(loops.items(), closed):
    gain, phase, _, _ = cd.margin(loop)
    print(
        f"{label}: gain margin {gain:.2f}, phase margin {phase:.1f} deg, delay margin "
        f"{cd.delay_margin(loop):.2f} s, settles in {cd.step_info(system)['SettlingTime']:.1f} s"
    )
print("poles with the predictor:", closed[1].poles().round(6))

plot = cd.step_response(closed, 40).plot(label=list(loops), title="Set-point step")
plot.axes[0, 0].set_ylabel("Output")
save(plot.figure, "smith_step.png")
omega = np.geomspace(0.01, 3, 500)
plot = cd.bode_plot(
    list(loops.values()), omega, label=list(loops), title="Loop gains", legend_loc="lower left"
)
save(plot.figure, "smith_bode.png")
save(cd.nyquist_plot(loops["PI"], title="Nyquist plot of the PI loop").figure, "smith_nyquist.png")
