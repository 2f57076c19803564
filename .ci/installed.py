"""Run the main job and a bdsim simulation with the installed package."""

import importlib.resources
import importlib.util
import sys
from pathlib import Path

import bdsim
import control as ct
import numpy as np

import ctrl_delay as cd
from ctrl_delay import blocks

assert importlib.util.find_spec("blocks") is None
assert importlib.resources.files(cd).joinpath("py.typed").is_file()

team = cd.Team([ct.ss(0, 1, 1, 0)] * 2, [[2, -1], [-1, 2]], np.eye(2), 1, 0.1)
design = cd.synthesize(team, [[0, 1], [1, 0]], 0.3)
assert np.isclose(cd.norm(design.closed_loop, 2) ** 2, design.cost)

t = np.linspace(0, 2, 11)
expected = cd.forced_response(design.closed_loop, t, np.sin).outputs
assert np.allclose(blocks.simulate(design, t, np.sin).outputs, expected, atol=1e-6)

quiet = {"sysargs": False, "graphics": False, "banner": False, "toolboxes": False}
if "--discovered" in sys.argv:
    sim = bdsim.BDSim(packages="ctrl_delay", **quiet)
else:
    sim = blocks.register(bdsim.BDSim(**quiet))
assert isinstance(sim.blockdiagram().DELAY(1), blocks.Delay)
delay = sim.block_library["DELAY"]
assert "tau" in delay["params"]
assert Path(delay["path"][0], "Icons", "delay.png").is_file()
print("installed at", cd.__file__)
