"""System norms."""

from typing import Any

import control as ct
import numpy as np

from .._base.errors import warn
from .._core.improper import require_proper
from .._numerics import norms
from .._numerics.stability import Spectrum
from .._systems.delay_system import has_delay, plain
from .._systems.operands import model_of
from .spectrum import features, is_stable, warn_if_fragile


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
    model = require_proper(system._model)
    spectrum = Spectrum.of(model)
    if not spectrum.is_stable():
        warn_if_fragile(spectrum)
        return infinite(unstable)
    poles = features(spectrum, model.nstates)
    if p != 2:
        return norms.peak_gain(model, poles)
    energy = norms.h2_squared(model, poles)
    return infinite(direct) if np.isinf(energy) else float(np.sqrt(energy))
