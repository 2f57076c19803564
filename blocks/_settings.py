"""How accurately to simulate, and by which method."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctrl_delay._base.arrays import Array
from ctrl_delay._base.linalg import EPS
from ctrl_delay._base.timebase import TimeBase
from ctrl_delay._synthesis.solution import Solution

# The solver's tolerance for a form that does not amplify errors.
_RTOL = 1e-7

# The paper's form amplifies the solver's error by up to the square of its matrices' growth.
# Past this factor no tolerance makes up for that in a reasonable time.
TOLERABLE = 1e5

# Past this many of the fastest time constants in a run, an implicit method is the cheaper.
_STIFF = 10_000


@dataclass(frozen=True)
class Accuracy:
    """The solver's tolerance, and the size of the states from the start and for a unit w."""

    rtol: float
    initial: float
    spread: float
    settling: float

    def floor(self, peak: float, horizon: float) -> float:
        """A size below which a state does not matter."""
        driven = peak * self.spread * np.sqrt(min(self.settling, horizon))
        return 0.05 * (max(driven, self.initial) or 1.0)


def _rates(modes: Array, time: TimeBase) -> Array:
    """The modes in continuous time."""
    return np.log(np.where(modes == 0, EPS, modes) + 0j) / time.tick if time.discrete else modes


def accuracy_for(solution: Solution, states: Sequence[Array], amplification: float) -> Accuracy:
    """Solver settings that follow the units of the states."""
    problem = solution.problem
    variances = [own.kalman.Y.diagonal()[: len(own.agent.A)] for own in solution.local]
    spread = np.sqrt(np.abs(np.concatenate(variances)))
    x0 = np.abs(np.concatenate([x[:n] for x, n in zip(states, problem.nstates)]))
    moved = spread > 1e-8 * spread.max()
    typical = float(np.median(spread[moved])) if moved.any() else 1.0
    initial = (x0 / np.where(moved, spread, typical)).max() * typical
    fastest = max(np.abs(_rates(own.regulator.modes, problem.time)).min() for own in solution.local)
    rtol = _RTOL * min(3 / np.sqrt(max(amplification, 1.0)), 1.0)
    return Accuracy(float(rtol), min(initial, x0.max()), typical, 1 / fastest)


def method_for(solution: Solution, horizon: float) -> str:
    """scipy's method for a run of some length."""
    problem = solution.problem
    if problem.time.discrete:
        modes = [np.linalg.eigvals(agent.A) for agent in getattr(problem.origin, "agents", ())]
        return "Radau" if _is_stiff([np.zeros(1), *modes], horizon) else "RK45"
    regulators = {own for r in solution.reactions for own in (r.last, r.source.regulator)}
    modes = [regulator.modes for regulator in regulators]
    for own in solution.local:
        A, _, C = own.agent.with_offsets(problem.time)
        modes.append(np.linalg.eigvals(A + own.kalman.L @ C))
    return "Radau" if _is_stiff(modes, horizon) else "RK45"


def _is_stiff(modes: Sequence[Array], horizon: float) -> bool:
    return bool(-np.concatenate(modes).real.min() * horizon > _STIFF)
