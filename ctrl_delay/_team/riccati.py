"""The stabilizing Riccati solution with its cross term, checked in any units."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import control as ct
import numpy as np
import scipy.linalg
import slycot

from .._base import linalg
from .._base.arrays import Array
from .._base.linalg import symmetric
from .._base.threads import threads_for

# Residuals, as fractions of the equation's terms: good enough to stop at, and too bad to return.
_CONVERGED, _ACCEPTED = 2e-12, 1e-9

# A state whose terms are this small beside the largest is measured against that floor instead.
_NEGLIGIBLE = 1e-4

# A closed-loop mode this near the boundary, beside the fastest one, is not known to be stable.
_ON_BOUNDARY = 1e-13

_NEWTON_STEPS = 12

# Up to this size a Newton step is cheap, so it is taken for as long as it helps.
_FEW_STATES = 20


class NoSolutionError(ArithmeticError):
    """No solver found a stabilizing solution with a small residual."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimize the integral, or the sum, of `x'Qx + 2 x'Nu + u'Ru` along `(A, B)`."""

    A: Array
    B: Array
    Q: Array
    R: Array
    N: Array
    discrete: bool

    def decoupled(self) -> "Problem":
        """A problem with the same `X`, and with `R = I` and `N = 0`."""
        factor = np.linalg.cholesky(self.R)
        B, N = (scipy.linalg.solve_triangular(factor, M.T, lower=True).T for M in (self.B, self.N))
        A, Q = linalg.add_product(self.A, -B, N.T), linalg.add_product(self.Q, -N, N.T)
        return Problem(A, B, symmetric(Q), np.eye(len(self.R)), np.zeros(N.shape), self.discrete)

    def balancing(self) -> Array:
        """Units for the states that balance the Hamiltonian of a decoupled problem."""
        n = len(self.A)
        H = np.block([[self.A, self.B @ self.B.T], [self.Q, self.A.T]])
        np.fill_diagonal(H, 0)
        exponents = np.log2(linalg.balancing(H))
        return 2 ** np.round((exponents[:n] - exponents[n:]) / 2)

    def rescaled(self, d: Array) -> "Problem":
        """The problem in the states `x / d`."""
        A, Q = linalg.rescaled(self.A, d), self.Q * np.outer(d, d)
        return replace(self, A=A, B=self.B / d[:, None], Q=Q, N=self.N * d[:, None])

    def curvature(self, X: Array) -> Array:
        """The weight on a deviation from the optimal input."""
        return self.R + self.B.T @ X @ self.B if self.discrete else self.R

    def gain(self, X: Array) -> Array:
        """`F`, with `u = F x`."""
        slope = self.B.T @ X @ self.A if self.discrete else self.B.T @ X
        return -linalg.solve_positive(self.curvature(X), slope + self.N.T)

    def residual(self, X: Array) -> tuple[Array, Array, float]:
        """The closed loop, the residual, and its size, for a decoupled problem."""
        F = self.gain(X)
        # Not in terms of the closed loop, whose large entries would swamp the residual.
        effort = F.T @ self.curvature(X) @ F
        if self.discrete:
            flow = self.A.T @ X @ self.A
            residual, terms = flow - X - effort + self.Q, np.abs(X.diagonal()) + flow.diagonal()
        else:
            residual = (flow := X @ self.A) + flow.T - effort + self.Q
            terms = np.einsum("ij,ji->i", np.abs(X), np.abs(self.A))
        closed = self.A + self.B @ F
        terms = terms + effort.diagonal() + np.abs(self.Q.diagonal())
        scale = np.sqrt(terms + _NEGLIGIBLE * terms.max() + np.finfo(float).tiny ** 0.5)
        return closed, symmetric(residual), float((np.abs(residual) / np.outer(scale, scale)).max())


@dataclass(frozen=True, eq=False)
class Solution:
    """`X`, `F`, and the eigenvalues of `A + BF`."""

    X: Array
    F: Array
    modes: Array


def _by_slicot(p: Problem) -> Array:
    if p.discrete:
        return ct.dare(p.A, p.B, p.Q, p.R, method="slycot")[0]
    n = len(p.A)
    # The default workspace is too small for LAPACK's blocked algorithms.
    return slycot.sb02md(n, p.A.copy(), p.B @ p.B.T, p.Q.copy(), "C", ldwork=200 * n)[0]


def _by_scipy(p: Problem) -> Array:
    solve = scipy.linalg.solve_discrete_are if p.discrete else scipy.linalg.solve_continuous_are
    return solve(p.A, p.B, p.Q, p.R)


def _by_doing_nothing(p: Problem) -> Array:
    """A start for Newton's method that suits a stable plant, and is exact if `Q = 0`."""
    return np.zeros(p.A.shape)


def _is_stable(modes: Array, discrete: bool) -> bool:
    if discrete:
        return bool(np.abs(modes).max() < 1 - _ON_BOUNDARY)
    return bool(modes.real.max() < -_ON_BOUNDARY * np.abs(modes).max())


def _refined(p: Problem, solver: Callable[[Problem], Array]) -> tuple[Array, Array]:
    """One solver's answer after Newton's method, with the modes of its closed loop."""
    X = symmetric(solver(p))
    closed, residual, size = p.residual(X)
    for _ in range(_NEWTON_STEPS):
        if size <= (_CONVERGED if len(X) > _FEW_STATES else 4 * linalg.EPS):
            break
        better = X + linalg.lyapunov(closed.T, residual, discrete=p.discrete)
        attempt = p.residual(better)
        if size <= _ACCEPTED and not attempt[2] < size / 2:
            break
        X, (closed, residual, size) = better, attempt
    if not size <= _ACCEPTED:
        raise NoSolutionError(f"the best solution leaves a relative residual of {size:.1e}")
    modes = np.linalg.eigvals(closed)
    if not _is_stable(modes, p.discrete):
        raise NoSolutionError("no solution stabilizes the loop")
    return X, modes


def ric(problem: Problem) -> Solution:
    """The stabilizing solution, or `NoSolutionError`."""
    with threads_for(len(problem.A)):
        return _first_that_passes(problem)


def _first_that_passes(problem: Problem) -> Solution:
    plain = problem.decoupled()
    d = plain.balancing()
    balanced, reason = plain.rescaled(d), "no solver converged"
    solvers = [_by_doing_nothing] * (not balanced.Q.any()) + [_by_slicot, _by_scipy]
    for solver in solvers:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                X, modes = _refined(balanced, solver)
            except NoSolutionError as error:
                reason = str(error)
            except (ArithmeticError, ValueError, slycot.exceptions.SlycotResultWarning):
                continue
            else:
                X = X / np.outer(d, d)
                return Solution(X, problem.gain(X), modes.astype(complex))
    raise NoSolutionError(reason)
