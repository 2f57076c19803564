"""The size of a signal while a diagram is being compiled.

bdsim counts the states before it evaluates anything, so a block whose states follow the size of its
input must evaluate the blocks before it by itself.
"""

from typing import Any

import numpy as np


def _sources(block: Any) -> list[Any]:
    ends = {wire.end.port: wire.start for wire in block.bd.wirelist if wire.end.block is block}
    return [ends[port] for port in range(block.nin)]


def _value(plug: Any, outputs: dict[Any, list[Any]]) -> Any:
    """The signal at time zero. `outputs` holds those that are known."""
    block = plug.block
    if block not in outputs:
        # Another delay finds its own size first.
        block.check()
        inputs = [None] * block.nin
        if not block.hasstate or block.feedthrough:
            # A stand-in that ends the search in an algebraic loop, which bdsim goes on to report.
            outputs[block] = [0.0] * block.nout
            inputs = [_value(source, outputs) for source in _sources(block)]
        state = np.array(block.getstate0()) if block.hasstate else None
        outputs[block] = block.output(0.0, inputs, state)
    value = outputs[block][plug.port]
    return value[0] if np.shape(value) == (1,) else value


def input_size(block: Any) -> int | None:
    """The entries of the number or vector on a block's first port, if they can be found."""
    try:
        value = _value(_sources(block)[0], {})
    except Exception:
        # Any block may fail here. bdsim's own evaluation follows, and reports it in its place.
        return None
    return int(np.size(value)) if np.ndim(value) <= 1 else None
