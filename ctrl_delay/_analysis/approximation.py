"""Ways out of the class of delay systems: Padé models and sampled models."""

from dataclasses import replace
from typing import Any

import control as ct

from .._base import limits
from .._base.arrays import duration, whole_number
from .._base.errors import warn
from .._core import algebra, structure
from .._core.improper import require_proper
from .._numerics import sampling
from .._numerics.pade import rationalized
from .._systems.delay_system import DelaySystem, has_delay, names_of, plain
from .._systems.operands import matrices_of, model_of, state_space


def pade_order(order: Any) -> int:
    order = whole_number(order, "the Padé order")
    limits.PADE_ORDER.check(order)
    return order


def pade(sys: Any, order: int = 1, numdeg: int | None = None, *, n: int | None = None) -> Any:
    """A `StateSpace` with every delay and FIR block approximated to the given order.

    Each delayed signal becomes the (order, order) Padé approximant, in a balanced form that is
    stable and all-pass at any order. An FIR block becomes a stable system with the same poles.
    Order 0 drops the delays. Given a number in place of `sys`, this is `control.pade`, which
    also takes `numdeg` and calls the order `n`.

    Examples
    --------
    >>> cd.pade(cd.delay(0.001), 30).nstates
    30
    """
    order = pade_order(order if n is None else n)
    if not isinstance(sys, ct.InputOutputSystem):
        return ct.pade(duration(sys, "the delay"), order, numdeg)
    if numdeg not in (None, order):
        raise ValueError("only approximants with numdeg equal to the order are offered for systems")
    if not isinstance(sys, DelaySystem):
        return ct.ss(sys)
    model = require_proper(model_of(sys))
    return state_space(rationalized(model, [order] * len(model.channels)), **names_of(sys))


def sample_system(
    sysc: Any,
    Ts: float,
    method: str = "zoh",
    alpha: float | None = None,
    prewarp_frequency: float | None = None,
    name: str | None = None,
    copy_names: bool = True,
    **kwargs: Any,
) -> Any:
    """A discrete `StateSpace` with period `Ts`, as `control.sample_system` and `control.c2d`.

    With `"zoh"` the result is exact at the sampling instants for a held input, whatever the
    delays, unless a delay or FIR block lies inside a feedback loop. No finite exact model exists
    then: the error is of second order in `Ts`, and a warning says so. The other methods of
    `StateSpace.sample` apply to the rational part, and interpolate linearly in the delays.

    Examples
    --------
    >>> (ct.tf(1, [1, 1]) * cd.delay(0.25)).sample(0.1).nstates
    4
    """
    if not has_delay(sysc):
        return ct.sample_system(
            plain(sysc), Ts, method, alpha, prewarp_frequency, name, copy_names, **kwargs
        )
    model, dt = require_proper(sysc._model), duration(Ts, "the sampling period", zero=False)
    if method == "impulse":
        raise ValueError('method "impulse" is not offered for delay systems; use "zoh"')
    if method != "zoh":
        rational = state_space(algebra.opened(model)).sample(dt, method, alpha, prewarp_frequency)
        sampled = sampling.closed_over_taps(
            replace(matrices_of(rational), channels=model.channels), dt
        )
    elif structure.loops(model):
        sampled = sampling.hold_with_loops(model, dt)
        warn(
            "a delay or FIR block inside a feedback loop has no exact sampled form, so this one "
            "has an error of second order in the period. Compare with a shorter period to see it"
        )
    else:
        sampled = sampling.hold_exactly(model, dt)
    names = (
        names_of(sysc) | {"name": name or f"{sysc.name}$sampled"} if copy_names else {"name": name}
    )
    return state_space(sampled, dt, **(names | kwargs))
