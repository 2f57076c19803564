"""The true cost of a user's controller, and of a design on another network than its own."""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from .._analysis.norms import norm
from .._analysis.spectrum import is_stable
from .._base.errors import warn
from .._core import algebra
from .._core.improper import require_proper, simplified
from .._systems.delay_system import as_system
from .._systems.operands import matrices_of, model_of
from .._team import network, youla
from .._team.design import Design, require_design
from .._team.realization import wired_parameter
from .links import violations_of

# A message lists no more violations than this.
_LISTED = 6


@dataclass(frozen=True, repr=False)
class Score:
    """The result of `score`.

    Attributes
    ----------
    cost : float
        The squared H2 norm of the closed loop; infinite if that is unstable.
    optimal_cost : float
    stable : bool
    violations : tuple of str
        Each use of a link that the graph lacks, or of one before its delay has passed.
    """

    cost: float
    optimal_cost: float
    stable: bool
    violations: tuple[str, ...]

    @property
    def excess(self) -> float:
        """The cost less the optimal one."""
        return self.cost - self.optimal_cost

    def __repr__(self) -> str:
        if not self.stable:
            verdict = "unstable"
        elif np.isinf(self.cost):
            verdict = "stable, but the cost is infinite: sensor noise reaches z directly"
        else:
            verdict = f"cost {self.cost:.8g}, an excess of {self.excess:.3g}"
        more = [f"and {len(self.violations) - _LISTED} more"] * (len(self.violations) > _LISTED)
        lines = [f"{verdict} (the optimum is {self.optimal_cost:.8g})", *self.violations[:_LISTED]]
        return "\n  ".join(lines + more)


def score(design: Design, controller: Any) -> Score:
    """Price any controller on a design's problem, and check that it keeps to the network.

    Parameters
    ----------
    design : Design
    controller : StateSpace, TransferFunction or DelaySystem
        From the team's y to its u, with `u = K y`, and with the links' delays in it.

    Warns
    -----
    DelayWarning
        If it uses a link that the graph lacks, or one too early. It may then beat the optimum.

    Examples
    --------
    >>> result = cd.score(design, 0.9 * design.controller)
    >>> result.stable, bool(result.excess > 0), result.violations
    (True, True, ())
    """
    team = require_design(design).team
    model = require_proper(simplified(model_of(controller, discrete=True)))
    if model.shape != (shape := (sum(team.ncon), sum(team.nmeas))):
        raise ValueError(
            f"the controller must have {shape[1]} inputs (y) and {shape[0]} outputs (u), not "
            f"{model.ninputs} and {model.noutputs}"
        )
    try:
        ct.common_timebase(team.dt, getattr(controller, "dt", None))
    except ValueError:
        raise ValueError(
            f"the controller has dt = {controller.dt} and the team has dt = {team.dt}; give both "
            "one time base"
        ) from None
    violations = tuple(violations_of(design, model))
    if violations:
        warn(
            f"the controller does not keep to the network, so its cost cannot be had there: "
            f"{violations[0]}. Put the links' delays into it, and remove the missing links"
        )
    loop = as_system(algebra.star(matrices_of(team.plant), model, *model.shape), team.dt)
    cost = norm(loop, 2, print_warning=False) ** 2
    return Score(float(cost), design.cost, bool(cost < np.inf or is_stable(loop)), violations)


def mismatch_cost(design: Design, delay: Any) -> float:
    """The true cost of a design when its messages take another time than it assumes.

    Only the links change; each agent's own blocks stay as designed. The loop stays stable, and
    both forms have the same cost.

    Parameters
    ----------
    design : Design
    delay : float or array_like
        The real delay, common or by link, as in `synthesize`. An infinite one is a dead link.

    Examples
    --------
    >>> bool(cd.mismatch_cost(design, 0.6) > design.cost)
    True
    """
    team = require_design(design).team
    arrival = network.read(team._statement, design._links, delay).arrival
    parameter = wired_parameter(design.realize("innovation"), arrival)
    loop = youla.closed_loop(team, parameter, "closed_loop")
    return float(norm(loop, 2) ** 2)
