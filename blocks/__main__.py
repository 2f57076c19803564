"""`python -m ctrl_delay.blocks bdedit|bdrun [arguments]`: bdsim's programs with these blocks."""

import sys
from importlib.metadata import entry_points

import bdsim

from ._runtime import register


def main() -> None:
    if sys.argv[1:2] not in (["bdedit"], ["bdrun"]):
        sys.exit("usage: python -m ctrl_delay.blocks {bdedit,bdrun} [arguments]")
    del sys.argv[0]
    register(bdsim.BDSim(sysargs=False, banner=False))
    program = next(iter(entry_points(name=sys.argv[0])))
    program.load()()


if __name__ == "__main__":
    main()
