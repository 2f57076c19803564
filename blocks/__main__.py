"""`python -m ctrl_delay.blocks bdedit|bdrun [arguments]`: bdsim's programs with these blocks."""

import os
import sys
from importlib.metadata import entry_points

from ._runtime import ROOT


def _extend(variable: str, entry: str, separator: str) -> None:
    os.environ[variable] = separator.join(filter(None, [os.environ.get(variable), entry]))


def main() -> None:
    if sys.argv[1:2] not in (["bdedit"], ["bdrun"]):
        sys.exit("usage: python -m ctrl_delay.blocks {bdedit,bdrun} [arguments]")
    del sys.argv[0]
    sys.path.append(ROOT)
    # In the environment, since the editor runs a model in a new process.
    _extend("BDSIMPATH", "ctrl_delay", ":")
    _extend("PYTHONPATH", ROOT, os.pathsep)
    program = next(iter(entry_points(name=sys.argv[0])))
    program.load()()


if __name__ == "__main__":
    main()
