"""System norms."""

from typing import Any

import control as ct
import numpy as np

from .._base.errors import warn
from .._core.improper import require_proper
from .._numerics import norms
from .._numerics.peaks import Peak, peak
from .._numerics.stability import Spectrum
from .._numerics.sweep import Sweep, without_dead_time
from .._systems.delay_system import has_delay, plain
from .._systems.operands import model_of
from .spectrum import features, is_stable, warn_if_fragile

# A peak that bounds confirm to this fraction needs no warning.
_PROVEN = 1e-6


def warn_if_unproven(highest: Peak, name: str) -> None:
    if highest.bound > highest.value * (1 + _PROVEN):
        warn(
            f"{name} is the highest value found, {highest.value:.8g}, but the response ripples on "
            f"above {highest.reach:.6g} rad/s, where the only proven bound is {highest.bound:.8g}. "
            "A filter on the delayed paths would settle it"
        )


def norm(
    system: Any,
    p: int | str = 2,
    tol: float = 1e-6,
    print_warning: bool = True,
    method: str | None = None,
) -> float:
    """The H2 (`p=2`) or H-infinity (`p="inf"`) norm, as `control.norm`.

    Both are infinite for an unstable system, with or without delay. (For `p="inf"`,
    python-control gives an unstable system's peak gain instead.) `tol` and `method` apply to
    systems without delay; with one, both norms are computed to about 1e-8.

    Examples
    --------
    >>> loop = cd.feedback(ct.tf(1, [1, 0]), cd.delay(1))
    >>> bool(np.isclose(cd.norm(loop, 2) ** 2, np.cos(1) / (2 * (1 - np.sin(1)))))
    True
    """
    if p not in (2, "inf", np.inf):
        raise ValueError(f'p must be 2 or "inf", not {p!r}')

    def infinite(reason: str) -> float:
        if print_warning:
            warn(f"the norm is infinite: {reason}")
        return np.inf

    unstable = (
        "the system is unstable or has a mode on the stability boundary. If that mode should "
        "cancel, build the system with cd.feedback or cd.FIR, which leave none hidden"
    )
    direct = "the input reaches the output directly, or through delays alone"
    if not has_delay(system):
        system = plain(system)
        if isinstance(system, ct.LTI) and not is_stable(system):
            return infinite(unstable)
        if p == 2 and method is None and isinstance(system, ct.StateSpace | ct.TransferFunction):
            # python-control's H2 norm can be off by 1e-5, as it drops weakly controllable states.
            model = require_proper(model_of(system, discrete=True))
            if model.D.any() and system.isctime():
                return infinite(direct)
            return float(np.sqrt(norms.rational_h2_squared(model, system.isdtime(strict=True))))
        return ct.norm(system, 2 if p == 2 else "inf", tol, print_warning, method)
    model = require_proper(model_of(system))
    spectrum = Spectrum.of(model)
    if not spectrum.is_stable():
        warn_if_fragile(spectrum)
        return infinite(unstable)
    if p != 2:
        highest = peak(Sweep(without_dead_time(model)))
        warn_if_unproven(highest, "the norm")
        return highest.value
    poles = features(spectrum, model.nstates)
    energy = norms.h2_squared(model, poles)
    return infinite(direct) if np.isinf(energy) else float(np.sqrt(energy))
