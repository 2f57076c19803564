"""Stability margins and bandwidth, from exact crossings."""

from typing import Any

import control as ct
import numpy as np

from .._base.arrays import Array
from .._core import algebra
from .._core.model import Model
from .._numerics.crossings import OpenLoop
from .._numerics.stability import Spectrum
from .._systems.connections import feedback
from .._systems.delay_system import has_delay, plain
from .._systems.operands import model_of
from .spectrum import features, is_stable

# With `returnall`, the endless phase crossings are listed down to this loop gain.
_LISTED_GAIN = 0.01


def single_loop(sys: Any) -> Model:
    model = model_of(sys)
    if model.shape != (1, 1):
        raise ct.ControlMIMONotImplemented(
            "this needs one input and one output; select a channel, as in sys[0, 0]"
        )
    return model


def open_loop(model: Model) -> OpenLoop:
    poles = model.modes
    if model.is_proper and (spectrum := Spectrum.of(model)).loops:
        poles = np.r_[poles, features(spectrum, model.nstates)]
    return OpenLoop(model, poles)


def _best(values: Array, frequencies: Array, badness: Array) -> tuple[float, float]:
    """The margin of least `badness` and its frequency; the lowest frequency among equals."""
    if not len(values):
        return np.inf, np.nan
    k = np.argmax(badness <= badness.min() + 1e-12)
    return float(values[k]), float(frequencies[k])


def stability_margins(
    sysdata: Any, returnall: bool = False, epsw: float = 0.0, method: str = "best"
) -> tuple[Any, ...]:
    """Gain, phase and stability margins with their frequencies, as `control.stability_margins`.

    A delay gives endless phase crossings. `returnall` lists those with a gain margin up to 100,
    and at least one above 1. `method` applies to systems without delay.

    Returns
    -------
    gm, pm, sm, wpc, wgc, wms
    """
    if not has_delay(sysdata):
        return ct.stability_margins(plain(sysdata), returnall, epsw, method)
    loop = open_loop(single_loop(sysdata))
    found = loop.decisive_crossings(_LISTED_GAIN if returnall else 0.5)
    wpc, wgc, wms = (w[w >= epsw] for w in (found.phase, found.gain, found.nearest))
    gm, sm = 1 / np.abs(loop(wpc)), np.abs(1 + loop(wms))
    pm = np.angle(loop(wgc), deg=True) % 360 - 180
    if returnall:
        return gm, pm, sm, wpc, wgc, wms
    best = _best(gm, wpc, np.abs(np.log(gm))), _best(pm, wgc, np.abs(pm)), _best(sm, wms, sm)
    return tuple(pair[k] for k in (0, 1) for pair in best)


def margin(*args: Any) -> tuple[float, float, float, float]:
    """Gain margin, phase margin in degrees, and their frequencies, as `control.margin`.

    Examples
    --------
    >>> gm, pm, wpc, wgc = cd.margin(ct.tf(2, [5, 1]) * cd.delay(1))
    >>> round(gm, 6), round(pm, 5)
    (4.251212, 100.15216)
    """
    if len(args) != 1 or not has_delay(args[0]):
        return ct.margin(*plain(args))
    gm, pm, _, wpc, wgc, _ = stability_margins(args[0])
    return gm, pm, wpc, wgc


def delay_margin(sys: Any) -> float:
    """The least extra delay, in seconds, that makes the loop `feedback(sys)` unstable.

    It is zero if the loop is unstable already or its gain does not fall below one, and infinite
    if its gain is always below one.

    Examples
    --------
    >>> round(cd.delay_margin(ct.tf(1, [1, 0]) * cd.delay(1)), 9) == round(np.pi / 2 - 1, 9)
    True
    """
    model = single_loop(sys)
    # Any extra delay is independent of those in the loop, and so is this one.
    extra = Model.delay(np.pi * model.delays.max(initial=1.0), 1)
    later = algebra.feedback(algebra.product(model, extra), Model.static(np.eye(1)), -1)
    if not model.is_proper or Spectrum.of(later).jumps_persist or not is_stable(feedback(sys)):
        return 0.0
    loop = open_loop(model)
    omega = loop.crossings(0.5).gain
    return float(((np.angle(loop(omega)) + np.pi) % (2 * np.pi) / omega).min(initial=np.inf))


def bandwidth(sys: Any, dbdrop: float = -3) -> float:
    """The first frequency at which the gain is `dbdrop` dB below DC, as `control.bandwidth`."""
    if not has_delay(sys):
        return ct.bandwidth(plain(sys), dbdrop)
    if not dbdrop < 0:
        raise ValueError("dbdrop must be a negative number of decibels")
    model, level = single_loop(sys), abs(sys.dcgain()) * 10 ** (dbdrop / 20)
    if not 0 < level < np.inf:
        return np.nan
    crossings = open_loop(algebra.scaled(model, np.array([[1 / level]]))).crossings(1.0)
    return float(crossings.gain.min(initial=np.inf))
