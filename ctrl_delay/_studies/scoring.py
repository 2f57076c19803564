"""The true cost of a user's controller, and of a design on another network than its own."""

from dataclasses import dataclass

import control as ct
import numpy as np

from .._analysis.norms import norm
from .._base.errors import warn
from .._controllers import dense, youla
from .._core.improper import require_proper, simplified
from .._problem import links, network
from .._systems.operands import model_of
from .._team.design import Delays, Design, solution_of
from .true_loop import true_loop
from .violations import violations_of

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
            verdict = (
                "stable, but the cost is infinite: sensor noise reaches z directly, or a bias "
            )
            verdict += "meets no integral action"
        else:
            verdict = f"cost {self.cost:.8g}, an excess of {self.excess:.3g}"
        more = [f"and {len(self.violations) - _LISTED} more"] * (len(self.violations) > _LISTED)
        lines = [f"{verdict} (the optimum is {self.optimal_cost:.8g})", *self.violations[:_LISTED]]
        return "\n  ".join(lines + more)


def score(design: Design, controller: ct.LTI) -> Score:
    """The cost of any controller on a design's problem, and whether it keeps to the network.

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
    solution = solution_of(design)
    team = design.team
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
    violations = tuple(violations_of(solution, model))
    if violations:
        warn(
            f"the controller does not keep to the network, so its cost cannot be had there: "
            f"{violations[0]}. Put the links' delays into it, and remove the missing links"
        )
    loop = true_loop(solution.problem, model)
    cost = loop.cost()
    return Score(cost, design.cost, cost < np.inf or loop.is_stable(), violations)


def mismatch_cost(design: Design, delay: Delays) -> float:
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
    solution = solution_of(design)
    problem, designed = solution.problem, solution.network
    seconds = links.read_delay(delay, None, designed.links, problem.names)
    arrival = network.arrival_behind(designed, seconds, problem.time)
    parameter = youla.parameter(solution, commanded=False, arrival=arrival)
    return float(norm(dense.closed_loop(problem, solution.local, parameter, "closed_loop"), 2) ** 2)
