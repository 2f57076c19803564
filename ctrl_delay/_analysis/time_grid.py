"""Choosing the time points of a response."""

from typing import Any

import control as ct
import numpy as np

from .._base import limits
from .._base.arrays import Array, duration, time_points, whole_number
from .._core import structure
from .._core.improper import require_proper
from .._numerics.stability import Spectrum
from .._systems.delay_system import has_delay, plain
from .spectrum import features


def _horizon(sys: Any) -> tuple[float, float]:
    """A time that shows the whole transient, and the frequency of its slowest oscillation."""
    if not has_delay(sys):
        return float(ct.step_response(plain(sys)).time[-1]), 0.0
    model = require_proper(sys._model)
    spectrum, span = Spectrum.of(model), structure.longest_chain(model)
    poles = features(spectrum, model.nstates)
    poles = np.r_[poles, spectrum.fixed]
    resting = np.abs(poles.real) <= 1e5 * spectrum.margin
    moving, circling = poles[~resting], np.abs(poles[resting].imag)
    circling = circling[circling > 1e5 * spectrum.margin]
    lengths = [span * (4 if resting.any() else 0.5), 10 * np.pi / circling.min(initial=np.inf)]
    if not len(moving):
        return span + max(lengths), 0.0
    slowest = moving[moving.real.argmax()]
    if slowest.real > 0:
        return 2 * span + np.log(100) / slowest.real, abs(slowest.imag)
    # The slowest mode falls a thousandfold, unless that takes more than 200 of its periods.
    settling = min(np.log(1000) / -slowest.real, 400 * np.pi / (abs(slowest.imag) or 1e-300))
    return span + max(*lengths, settling), abs(slowest.imag)


def is_even(times: Array, rtol: float) -> bool:
    """Whether the times are evenly spaced, to `rtol` of the largest."""
    even = np.linspace(times[0], times[-1], len(times))
    return bool(np.abs(times - even).max() <= rtol * np.abs(times).max())


def time_grid(systems: list[Any], timepts: Any, count: Any, least: int = 1001) -> Array:
    """The user's time points; or `count` of them up to the user's end time, or a fitting one."""
    if timepts is not None and np.size(timepts) > 1:
        return time_points(timepts)
    if timepts is None:
        horizon, frequency = np.max([_horizon(sys) for sys in systems], axis=0)
        step = 10 ** np.floor(np.log10(horizon)) / 2
        horizon = np.ceil(horizon / step) * step
    else:
        horizon, frequency = duration(timepts, "the final time", zero=False), 0.0
    if count is None:
        count = max(least, 1000 * int(np.ceil(horizon * frequency / 200)) + 1)
    limits.STORED.check(count := whole_number(count, "timepts_num", least=2))
    return np.linspace(0, horizon, count)
