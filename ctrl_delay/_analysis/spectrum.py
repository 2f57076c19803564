"""Poles, zeros and stability."""

from typing import Any

import control as ct
import numpy as np

from .._base import linalg
from .._base.arrays import Array, whole_number
from .._base.errors import warn
from .._core.improper import require_proper
from .._numerics import roots
from .._numerics.stability import Spectrum
from .._numerics.zeros import nearest_zeros
from .._systems.delay_system import DelaySystem, has_delay, listed, plain
from .._systems.operands import model_of

# How many of infinitely many roots are listed unless the caller says otherwise.
DEFAULT_ROOTS = 12


def _count(sys: DelaySystem, count: int | None) -> int:
    if count is None:
        return max(DEFAULT_ROOTS, sys.nstates)
    return whole_number(count, "count", least=1)


def poles(sys: Any, count: int | None = None) -> Array:
    """The rightmost characteristic roots, from right to left.

    Every root to the right of the last one is in the list, and so is every unstable root. As in
    python-control, modes that are hidden from the input or the output count.

    Parameters
    ----------
    sys : DelaySystem, StateSpace or TransferFunction
    count : int, optional
        The least number to give, if there are that many. The default is 12 or the number of
        states, whichever is larger.

    Warns
    -----
    DelayWarning
        If the system is neutral and the list runs into a vertical chain of roots.

    Examples
    --------
    >>> loop = cd.feedback(ct.tf(1, [1, 0]) * cd.delay(1))
    >>> len(loop.poles()), len(loop.poles(count=40))
    (12, 40)
    """
    if not isinstance(sys, DelaySystem):
        values = sys.poles()
        return values if count is None else roots.rightmost_first(values)[:count]
    model = require_proper(sys._model)
    found = roots.rightmost(Spectrum.of(model), _count(sys, count), model.cancelled)
    if found.chain is not None:
        warn(
            f"the system is neutral: infinitely many roots lie along Re s = {found.chain:.6g}, or "
            "come that far right under the smallest change of the delays. The list ends with the "
            "roots nearest the origin, not the rightmost; cd.is_stable gives the verdict"
        )
    if found.short and count is not None:
        warn(
            f"only the {len(found.values)} rightmost roots are given: any others lie so far left "
            "that rounding decides where. Ask for no more than that"
        )
    return found.values


def zeros(sys: Any, count: int | None = None) -> Array:
    """The invariant zeros nearest the origin, from near to far.

    A delay in series adds no zeros, but parallel paths with different delays give infinitely
    many, which may go on to the right without end. `count` is as in `poles`.
    """
    if not has_delay(sys):
        values = plain(sys).zeros()
        return values if count is None else values[np.argsort(np.abs(values))][:count]
    return nearest_zeros(sys._model, _count(sys, count))


def pole_zero_map(sysdata: Any, count: int | None = None) -> Any:
    """`poles` and `zeros` as data that plots, as `control.pole_zero_map`."""
    maps = [
        ct.PoleZeroData(poles(s, count), zeros(s, count), dt=s.dt, sysname=s.name)
        for s in listed(sysdata)
    ]
    return ct.PoleZeroList(maps) if isinstance(sysdata, list | tuple) else maps[0]


def warn_if_fragile(spectrum: Spectrum) -> None:
    if spectrum.jumps_persist:
        warn(
            "the system is neutral, and a jump can go round its delays with a gain of "
            f"{spectrum.jump_gain:.4g}. It is unstable, or becomes so under the smallest change of "
            "the delays, and counts as unstable. Lower the loop's gain at high frequency"
        )


def is_stable(sys: Any) -> bool:
    """Whether every mode, hidden or not, decays exponentially.

    A neutral system counts as stable only if it stays so under small changes of its delays.
    Otherwise the answer is False, with a warning.

    Examples
    --------
    >>> [cd.is_stable(cd.feedback(ct.tf(k, [1, 0]) * cd.delay(1))) for k in (1.5, 1.6)]
    [True, False]
    """
    if isinstance(sys, ct.LTI) and sys.isdtime(strict=True):
        modes = linalg.eigenvalues(model_of(sys, discrete=True).A)
        return bool((np.abs(modes) < 1 - 1e-12).all())
    spectrum = Spectrum.of(require_proper(model_of(sys)))
    warn_if_fragile(spectrum)
    return spectrum.is_stable()


def features(spectrum: Spectrum, nstates: int) -> Array:
    """The rightmost roots, for choosing grids and horizons."""
    return roots.rightmost(spectrum, max(4, min(nstates, DEFAULT_ROOTS)), np.zeros(0)).values
