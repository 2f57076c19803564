"""Which form to simulate, and how accurately."""

import numpy as np

from .._base.arrays import Array
from .._base.errors import AccuracyError, warn
from .._base.linalg import EPS
from .._team import paper_form
from .._team.design import Design
from .._team.realization import Realization
from .._team.team import Team
from ._disturbance import Accuracy

# The solver's tolerance for a form that does not amplify errors.
_RTOL = 1e-7

# The paper's form amplifies the solver's error by up to the square of its matrices' growth.
# Past this factor no tolerance makes up for that in a reasonable time.
_TOLERABLE = 1e5


def realization_for(design: Design, form: str | None) -> tuple[Realization, float]:
    """The realization to simulate, and how much it may amplify the solver's error."""
    real = design.realize(form)
    if real.form != "paper":
        return real, 1.0
    tau = paper_form.common_delay(design._solution) or 0.0
    factor = paper_form.expected_error(design._solution, tau) / EPS
    if factor <= _TOLERABLE:
        return real, factor
    cause = (
        f"at a delay of {tau:g} s the paper's form would amplify the solver's error by up to "
        f'{factor:.0e}. Use form="innovation", which is the same controller'
    )
    if form is not None:
        raise AccuracyError(cause)
    warn(f"using the innovation form, because {cause}")
    return design.realize("innovation"), 1.0


def accuracy_for(team: Team, states: list[Array], amplification: float) -> Accuracy:
    """Solver settings that follow the units of the states."""
    spread = np.sqrt(np.abs(np.concatenate([kalman.Y.diagonal() for kalman in team._filters])))
    x0 = np.abs(np.concatenate([x[:n] for x, n in zip(states, team.nstates)]))
    moved = spread > 1e-8 * spread.max()
    typical = float(np.median(spread[moved])) if moved.any() else 1.0
    initial = (x0 / np.where(moved, spread, typical)).max() * typical
    fastest = max(np.abs(alone.solution.modes).min() for alone in team._alone)
    rtol = _RTOL * min(3 / np.sqrt(max(amplification, 1.0)), 1.0)
    return Accuracy(float(rtol), min(initial, x0.max()), typical, 1 / fastest)
