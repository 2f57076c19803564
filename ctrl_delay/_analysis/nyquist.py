"""The Nyquist contour and its encirclements."""

from typing import Any

import control as ct
import numpy as np

from .._base.arrays import Array, real_array
from .._base.errors import warn
from .._core import algebra
from .._core.improper import require_proper
from .._core.model import Model
from .._numerics.envelopes import corner_frequencies
from .._numerics.stability import Spectrum
from .._systems.delay_system import has_delay, listed, plain
from .margins import open_loop, single_loop
from .spectrum import features

# The curve is drawn in full down to this gain; below it, it is a dot at the origin.
_VISIBLE_GAIN = 0.01

_CURVE_POINTS = 40_000


def _encirclements(model: Model, side: int, caution: bool) -> int:
    """Unstable roots of the closed loop less those of the open loop.

    That is what the Nyquist criterion counts, but no turn can fall between two frequencies.
    """
    closed = algebra.feedback(model, Model.static(np.eye(1)), -1)
    before, after = Spectrum.of(model), Spectrum.of(closed)
    if before.jumps_persist or after.jumps_persist:
        raise ValueError(
            "the encirclements cannot be counted: the gain through the delays does not fall "
            "below one at high frequency, so the curve circles for ever and the loop is unstable"
        )
    # The line clears poles on the axis even if rounding has split a double one.
    offset = max(before.margin, after.margin, 1e-7 * float(corner_frequencies(closed).min()))
    for sigma in offset * side * 10.0 ** np.arange(4):
        unstable, initially = after.count(sigma), before.count(sigma)
        if unstable is not None and initially is not None:
            if caution and after.count(-sigma) != unstable:
                warn(
                    "the closed loop has a root on the imaginary axis, so it is not stable "
                    "whatever the count says; cd.is_stable(cd.feedback(sys)) gives the verdict"
                )
            return unstable - initially
    raise ValueError("the encirclements cannot be counted: the curve passes through -1")


def _indented(omega: Array, poles: Array, radius: float, points: int, side: int) -> Array:
    """The contour along `omega`, with a half circle round each pole on the axis."""
    arc = radius * np.sin(np.linspace(-np.pi / 2, np.pi / 2, points))
    on_axis = np.abs(poles[np.abs(poles.real) < 1e-3 * radius].imag)
    extra = np.add.outer(on_axis, arc).ravel()
    omega = np.union1d(omega, extra[(omega[0] <= extra) & (extra <= omega[-1])])
    gap = np.abs(omega[:, None] - on_axis).min(axis=1, initial=np.inf)
    return side * np.sqrt(np.maximum(radius**2 - gap**2, 0)) + 1j * omega


def _response(
    sys: Any, omega: Array | None, return_contour: bool, caution: bool, options: Any
) -> Any:
    model = require_proper(single_loop(sys))
    settings = {
        key: options.pop(key, ct.config.defaults[f"nyquist.{key}"])
        for key in ("indent_radius", "indent_points", "indent_direction", "encirclement_threshold")
    }
    if options:
        raise TypeError(f"unrecognized keywords: {sorted(options)}")
    if settings["indent_direction"] not in ("right", "left", "none"):
        raise ValueError('indent_direction must be "right", "left" or "none"')
    side = -1 if settings["indent_direction"] == "left" else 1
    count = _encirclements(model, side, caution)
    radius = min(settings["indent_radius"], float(corner_frequencies(model).min()) / 100)
    if omega is None:
        omega = open_loop(model).curve(_VISIBLE_GAIN, _CURVE_POINTS)
        omega = np.union1d(np.r_[0, np.geomspace(radius, max(omega[0], radius), 50)], omega)
    spectrum = Spectrum.of(model)
    poles = np.r_[spectrum.fixed, features(spectrum, model.nstates)]
    if settings["indent_direction"] == "none":
        poles = poles[:0]
    contour = _indented(omega, poles, radius, settings["indent_points"], side)
    return ct.NyquistResponseData(count, contour, sys(contour), 0, sys.name, return_contour)


def nyquist_response(
    sysdata: Any,
    omega: Any = None,
    omega_limits: Any = None,
    omega_num: int | None = None,
    return_contour: bool = False,
    warn_encirclements: bool = True,
    warn_nyquist: bool = True,
    **kwargs: Any,
) -> Any:
    """The Nyquist curve and its clockwise encirclements of -1, as `control.nyquist_response`.

    For a delay system the count is that of the whole contour, whatever frequencies are drawn.

    Examples
    --------
    >>> cd.nyquist_response(ct.tf(20, [1, 1]) * cd.delay(10)).count
    64
    """
    arguments = (omega, omega_limits, omega_num, return_contour, warn_encirclements, warn_nyquist)
    if not any(map(has_delay, listed(sysdata))):
        return ct.nyquist_response(plain(sysdata), *arguments, **kwargs)
    if isinstance(omega, list | tuple) and len(omega) == 2:
        omega, omega_limits = None, omega
    if omega is not None:
        omega = np.sort(real_array(omega, "omega").ravel())
    elif omega_limits is not None:
        omega = np.geomspace(omega_limits[0], omega_limits[1], omega_num or 1000)
    responses = [
        _response(sys, omega, return_contour, warn_encirclements, dict(kwargs))
        if has_delay(sys)
        else ct.nyquist_response(plain(sys), *arguments, **kwargs)
        for sys in listed(sysdata)
    ]
    return ct.NyquistResponseList(responses) if isinstance(sysdata, list | tuple) else responses[0]
