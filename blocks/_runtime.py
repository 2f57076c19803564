"""Our blocks in bdsim's library, and a runtime of our own that leaves the process as it is."""

import sys
from functools import cache
from pathlib import Path
from typing import Any

import bdsim
import bdsim.components

import ctrl_delay

# bdsim searches the folders on sys.path, and in an editable install this one is not among them.
ROOT = str(Path(ctrl_delay.__file__).parents[1])


def silent_runtime(packages: str | None = None) -> bdsim.BDSim:
    """One that opens no window, prints nothing and loads no library."""
    options = {"banner": False, "graphics": False, "progress": False, "quiet": True}
    return bdsim.BDSim(packages=packages, load=False, sysargs=False, toolboxes=False, **options)


@cache
def _library() -> dict[str, Any]:
    """bdsim's blocks and ours. The first `BDSim()` fixes the shared library, so keep out of it."""
    shared = bdsim.BDSim._moduledicts  # noqa: SLF001
    sys.path.append(ROOT)
    try:
        return silent_runtime("ctrl_delay").load_blocks(verbose=False, toolboxes=False)
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(ROOT)]
        bdsim.BDSim._moduledicts = shared  # noqa: SLF001


def register(sim: bdsim.BDSim) -> bdsim.BDSim:
    """Add the blocks to bdsim's library, so that new diagrams have `bd.DELAY` and the others.

    `BDSim(packages="ctrl_delay")` does the same, but only as the first `BDSim` of a process, and
    not in an editable install.

    Parameters
    ----------
    sim : bdsim.BDSim
        Any one; they all share a library.

    Returns
    -------
    bdsim.BDSim
        `sim` itself.

    Examples
    --------
    >>> import bdsim
    >>> from ctrl_delay import blocks
    >>> sim = blocks.register(bdsim.BDSim(sysargs=False, graphics=False, toolboxes=False))
    >>> sim.blockdiagram().DELAY(0.5).tau
    0.5
    """
    if not isinstance(sim, bdsim.BDSim):
        raise TypeError(f"sim must be a bdsim.BDSim, not {type(sim).__name__}")
    ours = {name: info for name, info in _library().items() if info["package"] == "ctrl_delay"}
    library = sim._blocklibrary  # noqa: SLF001
    if library is None:
        raise ValueError("this BDSim has no library; make it without load=False")
    library.update(ours)
    return sim


def new_diagram(name: str) -> bdsim.BlockDiagram:
    """An empty diagram with every block, and a silent `runtime`."""
    runtime = silent_runtime()
    runtime._blocklibrary = _library()  # noqa: SLF001
    return runtime.blockdiagram(name=name)


def new_clock(bd: bdsim.BlockDiagram, period: float) -> bdsim.Clock:
    clock = bd.clock(period, name="clock")
    # bdsim lists every clock only to number the next, which would keep the diagram alive for good.
    bdsim.components.clocklist.remove(clock)
    return clock
