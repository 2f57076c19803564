"""Classical design with exact delays: a root locus, margins, and how much delay a loop takes."""

import control as ct
import numpy as np
from _output import save

import ctrl_delay as cd

s = ct.tf("s")

# A heat exchanger under PI control, whose zero cancels the plant's pole.
plant = 2 * cd.exp(-3 * s) / (10 * s + 1)
shape = 1 + 1 / (10 * s)
critical = cd.root_locus_map(shape * plant).crossing_gains[0]
plot = cd.root_locus_plot(shape * plant, grid=False, title="PI control of a heat exchanger")
save(plot.figure, "classical_root_locus.png")

controller = critical / 3 * shape
loop = controller * plant
gain, phase, _, crossover = cd.margin(loop)
disk, disk_gain, disk_phase = cd.disk_margins(loop)
omega, values = cd.phase_crossover_frequencies(loop)
print(f"The loop oscillates at a gain of {critical:.3f}. With a third of that:")
print(f"  gain margin {gain:.2f}, phase margin {phase:.1f} deg at {crossover:.3f} rad/s")
print(f"  delay margin {cd.delay_margin(loop):.2f} s")
print(f"  disk margin {disk:.2f}: {disk_gain:.1f} dB or {disk_phase:.1f} deg")
print(f"  the phase is -180 deg at {omega[values < 0][:3].round(2)} rad/s, and so on")

plot = cd.gangof4_plot(plant, controller, omega_limits=[0.003, 10], title="The gang of four")
save(plot.figure, "classical_gang_of_four.png")

# A lightly damped mass whose damper acts 0.1 s late: x'' = -x - 0.05 x'(t - 0.1) + u.
mass = cd.delay_ss(
    A=[[[0, 1], [-1, 0]], [[0, 0], [0, -0.05]]], delays=[0, 0.1], B=[[0], [1]], C=[[1, 0]]
)
windows = cd.stability_windows(0.25 * mass, 20)
print("Position feedback on the mass is stable for delays in", np.round(windows, 2).tolist())
plot = cd.stability_windows_plot(0.25 * mass, 20, points=60)
plot.axes[0, 0].set_title("Delayed position feedback on a lightly damped mass")
save(plot.figure, "classical_windows.png")

# Five vehicles agree on a heading, each listening to the one ahead in a ring.
ring = np.eye(5) - np.roll(np.eye(5), 1, axis=0)
print(f"The ring reaches agreement for delays below {cd.delay_margin(1 / s * ring):.3f} s")
