"""The namesakes of python-control's block-diagram functions."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import control as ct
import numpy as np

from .._core import algebra, improper
from .delay_system import DelaySystem, names_of, wrap
from .operands import block, model_of


def _any_ours(systems: Sequence[Any]) -> bool:
    return any(isinstance(system, DelaySystem) for system in systems)


def _folded(join: Callable[[Any, Any], Any], systems: Sequence[Any], names: Any) -> DelaySystem:
    return wrap(reduce(join, (wrap(model_of(system)) for system in systems))._model, **names)


def series(*sys: Any, **kwargs: Any) -> Any:
    """The systems one after another, first to last, as `control.series`."""
    if not _any_ours(sys):
        return ct.series(*sys, **kwargs)
    return _folded(lambda first, second: second * first, sys, kwargs)


def parallel(*sys: Any, **kwargs: Any) -> Any:
    """The sum of the systems, as `control.parallel`."""
    return _folded(operator.add, sys, kwargs) if _any_ours(sys) else ct.parallel(*sys, **kwargs)


def append(*sys: Any, **kwargs: Any) -> Any:
    """The systems side by side, as `control.append`."""
    return _folded(DelaySystem.append, sys, kwargs) if _any_ours(sys) else ct.append(*sys, **kwargs)


def feedback(sys1: Any, sys2: Any = 1, sign: float = -1, **kwargs: Any) -> Any:
    """`sys1` with `sys2` in its return path, as `control.feedback`.

    Examples
    --------
    >>> cd.feedback(ct.tf(1, [1, 0]), cd.delay(1)).poles(2).round(6)
    array([-0.318132+1.337236j, -0.318132-1.337236j])
    """
    if not _any_ours([sys1, sys2]):
        return ct.feedback(sys1, sys2, sign, **kwargs)
    return DelaySystem(sys1).feedback(sys2, sign, **kwargs)


def lft(sys: Any, other: Any, nu: int = -1, ny: int = -1) -> Any:
    """Close the last `nu` inputs and `ny` outputs of `sys` over `other`, as `StateSpace.lft`.

    The feedback is positive: a controller acts as `u = K y`.
    """
    if not _any_ours([sys, other]):
        return (sys if isinstance(sys, ct.StateSpace) else ct.ss(sys)).lft(other, nu, ny)
    return DelaySystem(sys).lft(other, nu, ny)


def combine_tf(tf_array: Sequence[Sequence[Any]], **kwargs: Any) -> Any:
    """A block matrix of systems, given row by row, as `control.combine_tf`."""
    entries = [entry for row in tf_array for entry in row]
    if not _any_ours(entries):
        rows = [[ct.tf(e) if isinstance(e, ct.StateSpace) else e for e in row] for row in tf_array]
        return ct.combine_tf(rows, **kwargs)
    if len({len(row) for row in tf_array}) != 1:
        raise ValueError("every row must have the same number of blocks")
    return wrap(block([model_of(e) for e in entries], len(tf_array), len(tf_array[0])), **kwargs)


def interconnect(syslist: Sequence[Any], *args: Any, **kwargs: Any) -> Any:
    """Connect linear systems by signal names, with the arguments of `control.interconnect`.

    A part may be improper, like a PID controller, as long as the whole is proper.

    Examples
    --------
    >>> pid = ct.tf([0.5, 2, 1], [1, 0], inputs="e", outputs="u")
    >>> link = cd.delay(0.1, inputs="u", outputs="v")
    >>> plant = ct.tf(1, [1, 2, 1], inputs="v", outputs="y")
    >>> error = ct.summing_junction(["r", "-y"], "e")
    >>> loop = cd.interconnect([pid, link, plant, error], inputs="r", outputs="y")
    >>> cd.is_stable(loop)
    True
    """

    def is_improper(system: Any) -> bool:
        is_fraction = isinstance(system, ct.TransferFunction) and system.isctime()
        return is_fraction and not model_of(system).is_proper

    if not _any_ours(syslist) and not any(map(is_improper, syslist)):
        return ct.interconnect(syslist, *args, **kwargs)
    parts = algebra.stack([model_of(system) for system in syslist])
    states = kwargs.pop("states", None)
    # python-control resolves the names, on stand-ins that have the same signals.
    stand_ins = [ct.ss([], [], [], np.zeros(s.shape), **names_of(s)) for s in syslist]
    wiring = ct.interconnect(stand_ins, *args, **kwargs)
    from_y, from_u = np.hsplit(wiring.output_map, [parts.noutputs])
    loop, inputs = wiring.connect_map, wiring.input_map
    model = algebra.connect(parts, loop, inputs, from_y + from_u @ loop, from_u @ inputs)
    result = wrap(
        improper.require_proper(improper.simplified(model)), **names_of(wiring), states=states
    )
    return result if _any_ours(syslist) else result.to_ss()
