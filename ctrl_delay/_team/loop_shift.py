"""The paper's Gamma: an input delay on some controls, moved out of the loop into FIR blocks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import control as ct
import numpy as np

from .._base import linalg
from .._base.arrays import Array, duration, whole_number
from .._base.errors import AccuracyError, AssumptionError, warn
from .._core.channels import Exponential, Kernel
from .._core.model import Model
from .._systems.delay_system import names_of
from .._systems.elements import FIR, fir_from_parts
from .._systems.operands import model_of, state_space
from .riccati import Problem

# Past this relative rounding error in the shifted problem, the user is told.
_TOLERABLE = 1e-7


@dataclass(frozen=True, eq=False)
class Gamma:
    """Loop shifting for a problem whose inputs after the first `m0` are delayed by `tau`.

    The paper takes `D12' D12 = I`. Here the prompt inputs keep their own weight `R00`, and their
    cross weight with the delayed ones becomes a tap of `Pi_u`.
    """

    problem: Problem
    m0: int
    tau: float

    def _prompt(self, M: Array) -> Array:
        """`R00^-1 M`."""
        R00 = self.problem.R[: self.m0, : self.m0]
        return linalg.solve_positive(R00, M) if self.m0 else M

    @cached_property
    def T(self) -> Array:
        """The change of inputs after which prompt and delayed ones have no cross weight."""
        T = np.eye(len(self.problem.R))
        T[: self.m0, self.m0 :] = -self._prompt(self.problem.R[: self.m0, self.m0 :])
        return T

    @cached_property
    def gain(self) -> Array:
        """The prompt input is `-gain @ [x; costate]`."""
        p = self.problem
        return self._prompt(np.vstack([p.N[:, : self.m0], p.B[:, : self.m0]]).T)

    @cached_property
    def _entry(self) -> Array:
        """How the inputs enter `[x; costate]`."""
        return np.vstack([self.problem.B, -self.problem.N]) @ self.T

    @cached_property
    def H(self) -> Array:
        """The Hamiltonian of the problem with the prompt inputs alone."""
        p = self.problem
        free = np.block([[p.A, np.zeros(p.A.shape)], [-p.Q, -p.A.T]])
        return linalg.add_product(free, -self._entry[:, : self.m0], self.gain)

    @cached_property
    def _needed(self) -> Array:
        """The states, and the costates that act on them; in a team only one agent's do."""
        n = len(self.problem.A)
        start = (np.arange(2 * n) < n) | self.gain.any(axis=0)
        return np.flatnonzero(linalg.reachable(self.H.T, start[:, None]))

    @cached_property
    def _backwards(self) -> Array:
        """The needed rows of `expm(-H tau)`, which is `[[S22', -S12'], [-S21', S11']]`."""
        keep = self._needed
        return linalg.expm(-self.H[np.ix_(keep, keep)], self.tau)

    def _at_start(self, end: Array) -> tuple[Array, Array]:
        """The state and the prompt input at time 0, given `[x; costate]` at time tau."""
        start = self._backwards @ end[self._needed]
        return start[: len(self.problem.A)], -self.gain[:, self._needed] @ start

    @property
    def B2(self) -> Array:
        """`B2~`."""
        delayed, _ = self._at_start(self._entry[:, self.m0 :])
        return np.hstack([self.problem.B[:, : self.m0], delayed])

    def C1(self, C1: Array, D12: Array) -> Array:
        """`C1~`."""
        n, D0 = len(self.problem.A), D12[:, : self.m0]
        S22T, prompt = self._at_start(np.eye(2 * n, n))
        weighted = self.gain[:, :n]
        shifted = C1 - D0 @ weighted - D0 @ prompt
        return np.linalg.solve(S22T.T, shifted.T).T

    def F(self, X: Array, F: Array) -> Array:
        """`F~`, from the delay-free `(X, F)` in place of a Riccati equation on huge matrices."""
        x, prompt = self._at_start(np.vstack([np.eye(len(X)), X]))
        d = linalg.balancing(x)
        inputs = np.vstack([prompt, F[self.m0 :]])
        return np.linalg.solve(linalg.rescaled(x, d).T, (inputs * d).T).T / d

    def _completion(self, C: Array) -> list[tuple[float, Kernel]]:
        """`pi_tau` of the Hamiltonian system from the delayed inputs to `C @ [x; costate]`."""
        keep, B = self._needed, self._entry[self._needed]
        B[:, : self.m0] = 0
        term = Exponential(-self.H[np.ix_(keep, keep)], B, C[:, keep], from_end=True)
        return [(0.0, Kernel(self.tau, (term,)))] if B.any() and C.any() else []

    def pi_u(self, **names: Any) -> FIR:
        m, identity = len(self.T), np.eye(len(self.T))
        C = np.pad(self.gain, ((0, m - self.m0), (0, 0)))
        impulses = [(0.0, identity), (self.tau, self.T - identity)] if self.tau else [(0.0, self.T)]
        return fir_from_parts(self.tau, (m, m), self._completion(C), impulses, **names)

    def pi_b(self, C2: Array, **names: Any) -> FIR:
        pieces = self._completion(np.hstack([C2, np.zeros(C2.shape)]))
        return fir_from_parts(self.tau, (len(C2), len(self.T)), pieces, **names)


def rounding(generators: list[Array], tau: float) -> float:
    """The relative error to expect when flows of these matrices over `tau` must cancel."""
    with np.errstate(all="ignore"):
        balanced = (linalg.rescaled(M, linalg.balancing(M)) for M in generators)
        flows = (linalg.expm(M, np.array([tau, -tau])) for M in balanced)
        growth = np.max([np.abs(flow).sum(axis=-1).max() for flow in flows])
        return float(np.nan_to_num(linalg.EPS * growth**2, nan=np.inf, posinf=np.inf))


class LoopShift(NamedTuple):
    """The result of `loop_shift`.

    Attributes
    ----------
    plant : StateSpace
        The delay-free four-block plant.
    pi_u, pi_b : FIR
        If `K` controls `plant`, then `pi_u * cd.feedback(K, pi_b, sign=1)` controls the delayed
        plant, and one is H2-optimal when the other is.
    """

    plant: ct.StateSpace
    pi_u: FIR
    pi_b: FIR


def loop_shift(P: ct.StateSpace, nmeas: int, ncon: int, ndelayed: int, tau: float) -> LoopShift:
    """The function Gamma of Kashyap and Lessard, for a plant with some delayed controls.

    Parameters
    ----------
    P : StateSpace
        From `[w; u]` to `[z; y]` without the delay, with D11 and D22 zero.
    nmeas, ncon : int
        The number of measurements and of controls, as in `control.h2syn`.
    ndelayed : int
        How many of the controls, the last ones, reach the plant `tau` seconds late.
    tau : float

    Warns
    -----
    DelayWarning
        If `tau` is so long beside the plant's dynamics that the result has lost its digits.

    Examples
    --------
    >>> P = ct.ss(-1, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    >>> shifted = cd.loop_shift(P, nmeas=1, ncon=1, ndelayed=1, tau=0.5)
    >>> K = shifted.pi_u * cd.feedback(ct.h2syn(shifted.plant, 1, 1), shifted.pi_b, sign=1)
    >>> cd.is_stable(cd.lft(P, cd.delay(0.5) * K))
    True
    """
    if not isinstance(P, ct.StateSpace):
        raise TypeError(f"P must be a StateSpace, not {type(P).__name__}")
    model, tau = model_of(P), duration(tau, "tau")
    p, m = whole_number(nmeas, "nmeas", least=1), whole_number(ncon, "ncon", least=1)
    m0, nz, nw = m - whole_number(ndelayed, "ndelayed"), P.noutputs - p, P.ninputs - m
    if m0 < 0 or nz < 1 or nw < 1 or not P.nstates:
        raise ValueError(
            "P needs states, more outputs than nmeas and more inputs than ncon, and ndelayed can "
            "be at most ncon"
        )
    B, C, D = model.B, model.C, model.D
    if D[:nz, :nw].any() or D[nz:, nw:].any():
        raise AssumptionError("D11 and D22 must be zero; subtract the direct feedthrough from P")
    C1, D12 = C[:nz], D[:nz, nw:]
    R = D12.T @ D12
    if m0 and linalg.is_singular(R[:m0, :m0]):
        raise AssumptionError("D12 is rank deficient; give every undelayed control a weight")
    gamma = Gamma(Problem(model.A, B[:, nw:], C1.T @ C1, R, C1.T @ D12, False), m0, tau)
    cause = (
        f"over {tau:g} s the exponential of the Hamiltonian grows so much that rounding takes "
        "{}; shorten the delay, or use synthesize, whose innovation form does not grow"
    )
    if (error := rounding([gamma.H], tau)) > 1e6:
        raise AccuracyError(cause.format("the whole result"))
    if error > _TOLERABLE:
        warn(cause.format(f"up to {error:.0e} of the result"))
    B[:, nw:], C[:nz], D[:nz, nw:] = gamma.B2, gamma.C1(C1, D12), D12 @ gamma.T
    plant = state_space(Model(model.A, B, C, D), **names_of(P) | {"name": f"{P.name}$shifted"})
    return LoopShift(plant, gamma.pi_u(name="Pi_u"), gamma.pi_b(C[nz:], name="Pi_b"))
