"""Whether the paper's form can be trusted. Its matrices grow with the delay, and must cancel."""

from typing import Any

import numpy as np

from .._base.errors import AccuracyError
from .._base.threads import one_thread
from . import paper_form
from .realization import Agents, Realization, dense_size
from .solution import Solution

# The promise is 1e-6 at every frequency; rounding is erratic, so a grid must show less.
_AGREEMENT = 2e-7

# Expected errors: one that needs no proof, and one past which the matrices mean nothing.
_SAFE, _HOPELESS = 1e-8, 1e4

# Dense sizes: one that is compared at once, and the largest that is compared at all.
_SMALL, _COMPARABLE = 400, 1_000

_REMEDY = 'Use form="innovation", which is the same controller'


def _too_long(tau: float, evidence: str) -> AccuracyError:
    return AccuracyError(
        f"the paper's form is not accurate at a delay of {tau:g} s: its matrices grow "
        f"exponentially with the delay and the agents' fastest modes, and {evidence}. " + _REMEDY
    )


class _Comparison:
    """Raises unless a system agrees with the design's own controller."""

    def __init__(self, design: Any, tau: float) -> None:
        self.design, self.tau = design, tau

    def __call__(self, system: Any) -> None:
        solution = self.design._solution
        modes = [stage.solution.modes for r in solution.reactions for stage in r.stages]
        rates = np.abs(np.concatenate(modes))
        low, high = min(rates.min(), 1 / (self.tau or 1e-300)), rates.max()
        points = 1j * np.geomspace(low / 30, high * 10, 24)
        # A lost form is slow to evaluate, and mostly shows at the first try in the middle.
        for s in (points[12:13], points[::3], np.delete(points, np.s_[::3])):
            ours = self.design.controller(s, squeeze=False, warn_infinite=False)
            theirs = system(s, squeeze=False, warn_infinite=False)
            with np.errstate(all="ignore"):
                gaps = np.abs(theirs - ours).max(axis=(0, 1))
                errors = np.where(gaps == 0, 0, gaps / np.abs(ours).max(axis=(0, 1)))
            if not errors.max() <= _AGREEMENT:
                raise _too_long(self.tau, f"rounding leaves an error of {errors.max():.0e}")


@one_thread
def paper_realization(design: Any) -> Realization:
    """The paper's form of a design, or a `ValueError` that says why there is none."""
    solution: Solution = design._solution
    if solution.team.dt:
        raise ValueError(f"the paper's form is for continuous time. {_REMEDY}")
    if (tau := paper_form.common_delay(solution)) is None:
        raise ValueError(
            "the paper's form needs one common delay, and here messages arrive after "
            f"{len(solution.network.times)} different times. {_REMEDY}"
        )
    error, size = paper_form.expected_error(solution, tau), dense_size(solution, "paper")
    if error > (_HOPELESS if size <= _COMPARABLE else _SAFE):
        raise _too_long(tau, f"rounding could leave an error of {min(error, 1):.0e}")
    real = Realization("paper", Agents(solution, "paper"), solution, _Comparison(design, tau))
    if size <= _SMALL or error > _SAFE:
        try:
            with np.errstate(all="ignore"):
                _ = real.controller
        except np.linalg.LinAlgError:
            raise _too_long(tau, "rounding makes them singular") from None
    return real
