"""How accurately to simulate."""

import numpy as np

from .._base.arrays import Array
from .._synthesis.solution import Solution
from ._disturbance import Accuracy

# The solver's tolerance for a form that does not amplify errors.
_RTOL = 1e-7

# The paper's form amplifies the solver's error by up to the square of its matrices' growth.
# Past this factor no tolerance makes up for that in a reasonable time.
TOLERABLE = 1e5


def accuracy_for(solution: Solution, states: list[Array], amplification: float) -> Accuracy:
    """Solver settings that follow the units of the states."""
    spread = np.sqrt(np.abs(np.concatenate([own.kalman.Y.diagonal() for own in solution.local])))
    x0 = np.abs(np.concatenate([x[:n] for x, n in zip(states, solution.problem.nstates)]))
    moved = spread > 1e-8 * spread.max()
    typical = float(np.median(spread[moved])) if moved.any() else 1.0
    initial = (x0 / np.where(moved, spread, typical)).max() * typical
    fastest = max(np.abs(own.regulator.modes).min() for own in solution.local)
    rtol = _RTOL * min(3 / np.sqrt(max(amplification, 1.0)), 1.0)
    return Accuracy(float(rtol), min(initial, x0.max()), typical, 1 / fastest)
