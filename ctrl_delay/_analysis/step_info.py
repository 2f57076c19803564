"""The characteristics of a step response."""

from typing import Any

import control as ct
import numpy as np

from .._base.arrays import Array
from .._core.improper import require_proper
from .._numerics.simulation import RTOL
from .._numerics.stability import Spectrum
from .._systems.delay_system import DelaySystem, has_delay, plain
from .aliases import with_aliases
from .time_grid import time_grid
from .time_response import step_response

# The times are read off the grid, so the default grid is fine.
_INFO_POINTS = 50_001


@with_aliases
def step_info(
    sysdata: Any,
    timepts: Any = None,
    timepts_num: int | None = None,
    final_output: Any = None,
    params: Any = None,
    SettlingTimeThreshold: float = 0.02,
    RiseTimeLimits: tuple[float, float] = (0.1, 0.9),
    *,
    rtol: float = RTOL,
) -> Any:
    """Rise time, settling time, overshoot and the like, as `control.step_info`.

    Times are read off the time points, of which there are 50,001 by default. A response that
    does not settle has NaN for what depends on its final value.
    """
    limits = {"SettlingTimeThreshold": SettlingTimeThreshold, "RiseTimeLimits": RiseTimeLimits}
    if not has_delay(sysdata):
        data = plain(sysdata) if isinstance(sysdata, DelaySystem) else sysdata
        return ct.step_info(data, timepts, timepts_num, final_output, params, **limits)
    times = time_grid([sysdata], timepts, timepts_num, _INFO_POINTS)
    final = np.atleast_2d(sysdata.dcgain() if final_output is None else final_output)
    spectrum = Spectrum.of(require_proper(sysdata._model))
    if final_output is None and (
        spectrum.jumps_persist or spectrum.count(1e3 * spectrum.margin) != 0
    ):
        final = np.full(sysdata.shape, np.nan)
    final = np.broadcast_to(final, sysdata.shape)

    def info(y: Array, value: float) -> dict[str, float]:
        if np.isfinite(value) and (np.sign(value) * y).max() < RiseTimeLimits[1] * abs(value):
            raise ValueError(
                "the step response has not risen by the last time point; give a later one"
            )
        with np.errstate(all="ignore"):
            return ct.step_info(y, times, final_output=[value], **limits)

    columns = (
        step_response(sysdata, times, input_indices=j, squeeze=False, rtol=rtol).outputs[:, 0]
        for j in range(sysdata.ninputs)
    )
    by_input = [list(map(info, np.asarray(y), final[:, j])) for j, y in enumerate(columns)]
    return by_input[0][0] if sysdata.issiso() else [list(row) for row in zip(*by_input)]
