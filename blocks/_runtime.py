"""A bdsim runtime of our own, which leaves the user's process as it is."""

from functools import cache
from typing import Any

import bdsim

from .linear import Observer, Regulator, StateSpace
from .memory import FIR, Delay
from .subsystems import Agent, DelaySystem


def _silent() -> Any:
    options = {"banner": False, "graphics": False, "progress": False, "quiet": True}
    return bdsim.BDSim(load=False, sysargs=False, toolboxes=False, **options)


@cache
def _library() -> dict[str, Any]:
    """bdsim's blocks and ours. The first `BDSim()` fixes the shared library, so keep out of it."""
    shared = bdsim.BDSim._moduledicts
    library = _silent().load_blocks(verbose=False, toolboxes=False)
    bdsim.BDSim._moduledicts = shared
    ours = Agent, Delay, DelaySystem, FIR, Observer, Regulator, StateSpace
    return library | {cls.__name__.upper(): {"class": cls, "doc": cls.__doc__} for cls in ours}


def new_diagram(name: str) -> Any:
    """An empty diagram whose `runtime` opens no window and prints nothing."""
    runtime = _silent()
    runtime._blocklibrary = _library()
    return runtime.blockdiagram(name=name)
