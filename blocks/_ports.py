"""Vector signals on bdsim's ports."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from bdsim.block import ContinuousBlock

from .._base.arrays import Array, slices, whole_number


def port_sizes(sizes: Any, total: int, name: str) -> list[int]:
    """The size of each port; by default one port carries everything."""
    if sizes is None:
        return [total]
    found = [whole_number(size, name, least=1) for size in np.ravel(sizes)]
    if sum(found) != total:
        raise ValueError(f"{name} must add up to {total}, not to {sum(found)}")
    return found


def free_name(name: str, bd: Any) -> str:
    """`name` without what bdsim reads as TeX, a path or a port, and not yet used in `bd`."""
    name = re.sub(r"[\\${}^/\[\]]", "_", name)
    while name in bd.blocknames:
        name += "_"
    return name


class VectorBlock(ContinuousBlock):
    """A block that sees its ports as one input vector and one output vector.

    Without states it is a function block, which bdsim checks for algebraic loops.
    """

    _blockclass = "continuous"

    def __init__(
        self,
        insizes: Sequence[int],
        outsizes: Sequence[int],
        x0: Array,
        feedthrough: bool,
        **blockargs: Any,
    ) -> None:
        self._x0, self._insizes, self._outputs = x0, list(insizes), slices(outsizes)
        # The entries that each port takes from a wider signal.
        self.picks: list[Array | slice] = [slice(None)] * len(insizes)
        super().__init__(
            x0=x0 if len(x0) else None,
            feedthrough=feedthrough,
            nin=len(insizes),
            nout=len(outsizes),
            blockclass="continuous" if len(x0) else "function",
            **blockargs,
        )

    def gather(self, inputs: Sequence[Any]) -> Array:
        # A float is a vector of one entry, and no pick can narrow it.
        parts = [
            (u,) if isinstance(u, float) else np.asarray(u).ravel()[pick]
            for u, pick in zip(inputs, self.picks)
        ]
        if (sizes := list(map(len, parts))) != self._insizes:
            raise ValueError(
                f"the inputs of block {self.name!r} take {self._insizes} values and got {sizes}; "
                "give the block the sizes of its signals"
            )
        return np.concatenate(parts, dtype=float)

    def scatter(self, y: Array) -> list[Array]:
        return [y[part] for part in self._outputs]
