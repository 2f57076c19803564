"""The dead times of a discrete system, which its matrices no longer show.

A discrete system times a delay is a plain `StateSpace`. As an agent of a team it must still mean
the system with a dead time, so the product carries a record of its parts.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import control as ct
import numpy as np

from .._base.arrays import Array
from .._core.channels import PureDelay
from .._core.model import Model
from .operands import model_of

_ATTRIBUTE = "_dead_time_record"


class DeadTimeParts(NamedTuple):
    """A system without its dead times, and the seconds before and after it."""

    core: ct.StateSpace | ct.TransferFunction
    before: float
    after: float


@dataclass(frozen=True, eq=False)
class _Record:
    parts: DeadTimeParts
    matrices: list[Array]
    dt: float


def _seconds(system: Any) -> float | None:
    """The length of a pure delay that is the same on all its signals; None for anything else."""
    if not isinstance(system, ct.LTI) or isinstance(system, ct.StateSpace | ct.TransferFunction):
        return None
    model = model_of(system)
    tau = float(model.delays.max(initial=0.0))
    if model.nstates or any(channel != PureDelay(tau) for channel in model.channels):
        return None
    return tau if np.array_equal(model.D, Model.delay(tau, model.ninputs).D) else None


def dead_time_parts(system: object) -> DeadTimeParts | None:
    """The parts of a product of one discrete system and pure delays, unless it was edited since."""
    record = getattr(system, _ATTRIBUTE, None)
    if record is None or not isinstance(system, ct.StateSpace):
        return None
    now = (system.A, system.B, system.C, system.D)
    is_unchanged = system.dt == record.dt and all(map(np.array_equal, now, record.matrices))
    return record.parts if is_unchanged else None


def with_dead_times(product: Any, factors: Sequence[Any]) -> Any:
    """`product`, which now knows its parts if it is one discrete system between pure delays.

    The factors are in the order in which the signal passes them.
    """
    if not isinstance(product, ct.StateSpace) or not product.dt:
        return product
    seconds = [_seconds(factor) for factor in factors]
    if seconds.count(None) != 1 or len(factors) == 1:
        return product
    k = seconds.index(None)
    core, before, after = dead_time_parts(factors[k]) or (copy.deepcopy(factors[k]), 0.0, 0.0)
    if isinstance(core, ct.StateSpace | ct.TransferFunction) and core.shape == product.shape:
        before += sum(filter(None, seconds[:k]))
        after += sum(filter(None, seconds[k + 1 :]))
        matrices = [M.copy() for M in (product.A, product.B, product.C, product.D)]
        record = _Record(DeadTimeParts(core, before, after), matrices, product.dt)
        setattr(product, _ATTRIBUTE, record)
    return product
