"""One time step of a model: discontinuous Galerkin in Legendre polynomials.

Signals are arrays of shape (term, entry, column); the columns are independent runs. The method
is stable for any stiffness, and a delay or kernel may reach into the step itself.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.linalg

from .._base.arrays import Array
from .._core import legendre, piecewise, structure
from .._core.channels import Kernel, PureDelay, tabulate
from .._core.model import Model
from .._core.piecewise import SAME_TIME, TERMS, Piecewise
from .._core.resolvent import inverses

AT_START, AT_END = legendre.basis(np.array([0.0, 1.0]), TERMS)

# Matrix entries that the operators kept for recent step lengths may hold.
_KEPT_ENTRIES = 30_000_000


@dataclass(frozen=True)
class Line:
    """All the delays, or all the kernels (`table`), of one length."""

    tau: float
    z: Array
    w: Array
    table: Piecewise | None = None

    @cached_property
    def gain(self) -> Array:
        """The most by which the line can amplify each entry of its input."""
        if self.table is None:
            return np.eye(len(self.z))
        return np.abs(self.table.quadrature(0)[1]).sum(axis=0)


def window(
    signal: Piecewise, rows: Array | slice, a: float, b: float, lag: float
) -> tuple[Array, Array]:
    """The best polynomial for `signal(t - lag)` over `[a, b]`, and how far off it is."""
    slack = min(SAME_TIME * max(abs(b), lag), (b - a) / 4)
    first, last = signal.locate(np.array([a - lag + slack, b - lag - slack]))
    starts = (signal.edges[first : last + 2] - a + lag) / (b - a)
    if first == last:
        piece = signal.coefficients[first][:, rows]
        # Fitting samples would bury a tiny part of a piece in the rounding of the whole.
        if signal.terms > 1 and np.abs(starts - (0, 1)).max() > SAME_TIME:
            with np.errstate(all="ignore"):
                start, stop = np.clip(np.nan_to_num(((0, 1) - starts[0]) / np.ptp(starts)), 0, 1)
            piece = legendre.combine(legendre.restriction(start, stop - start, len(piece)), piece)
        best = np.zeros((TERMS, *piece.shape[1:]))
        best[: len(piece)] = piece
        return best, np.zeros(piece.shape[1:])
    cuts = np.concatenate([[0], starts[1:-1], [1]])
    nodes, weights = legendre.gauss(TERMS)
    widths = np.diff(cuts)[:, None]
    at = cuts[:-1, None] + widths * nodes
    with np.errstate(all="ignore"):
        local = np.nan_to_num((at - starts[:-1, None]) / np.diff(starts)[:, None])
    pieces = signal.coefficients[first : last + 1][:, :, rows]
    shape = pieces.shape[2:]
    values = legendre.basis(np.clip(local, 0, 1), signal.terms) @ pieces.reshape(
        *pieces.shape[:2], -1
    )
    values = values.reshape(at.size, -1)
    basis = legendre.basis(at.ravel(), TERMS)
    best = (basis.T * (widths * weights).ravel()) @ values
    # Rounding the times moves a steep signal, and no step could mend that.
    blur = np.ptp(values, axis=0) * (4 * slack / (b - a))
    misfit = np.abs(values - basis @ best).max(axis=0) - blur
    return best.reshape(TERMS, *shape), misfit.reshape(shape)


@cache
def _time_operator() -> tuple[Array, Array]:
    """The Schur form of the derivative, with the jump at the start of the step."""
    operator = legendre.differentiation(TERMS) + np.outer(AT_START, AT_START)
    return scipy.linalg.schur(operator, output="complex")


class Step:
    """Solves steps of any length for one balanced model."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.lines = [Line(g[0].tau, z, w) for g, z, w in model.groups(PureDelay)]
        for group, z, w in model.groups(Kernel):
            kernels = [c for c in group if isinstance(c, Kernel)]
            table = kernels[0].table if len(kernels) == 1 else tabulate(kernels)
            self.lines.append(Line(group[0].tau, z, w, table))
        self._triangle = self._vectors = np.zeros((0, 0))
        if model.nstates:
            self._triangle, self._vectors = scipy.linalg.rsf2csf(*scipy.linalg.schur(model.A))
        self._rotated_B = self._vectors.conj().T @ model.B
        # Without a loop, the channels settle after one pass for each that lies in series.
        ones = np.ones(len(model.channels))
        self._passes = None if structure.loops(model) else int(structure.longest_chain(model, ones))
        self._operators: dict[str, tuple[Array, Array | None]] = {}

    def recall(self, line: Line, history: Piecewise, a: float, b: float) -> tuple[Array, Array]:
        """What a line gives over `[a, b]` from the stored channel inputs, and the misfit."""
        if line.table is None:
            return window(history, line.z, a, b, line.tau)
        nodes, fit = legendre.lobatto_fit(TERMS)
        first = int(history.locate(a - line.tau))
        recent = Piecewise(history.edges[first:] - a, history.coefficients[first:][:, :, line.z])
        values = legendre.combine(fit, piecewise.convolve(line.table, recent, nodes * (b - a)))
        return values, np.zeros(values.shape[1:])

    def reaches_into(self, line: Line, length: float) -> bool:
        """Whether the line's output over a step depends on the step's own signal."""
        return line.table is not None or line.tau < length * (1 - 1e-13)

    def respond(self, length: float, x: Array, inputs: Array) -> tuple[Array, Array]:
        """The states and the outputs `[y; z]`, from the initial state and the inputs `[u; w]`."""
        m = self.model
        if not m.nstates:
            return np.zeros((TERMS, 0, inputs.shape[2])), m.D @ inputs
        T, U = _time_operator()
        right = length * (self._rotated_B @ inputs)
        right += AT_START[:, None, None] * (self._vectors.conj().T @ x)
        X = legendre.combine(U.conj().T, right)
        rows, diagonal = X.reshape(TERMS, -1), np.arange(m.nstates)
        shifted = np.asfortranarray(-length * self._triangle)
        modes = shifted.diagonal().copy()
        for k in reversed(range(TERMS)):
            shifted[diagonal, diagonal] = modes + T[k, k]
            rows[k] -= T[k, k + 1 :] @ rows[k + 1 :]
            X[k] = scipy.linalg.blas.ztrsm(1.0, shifted, X[k])
        X = (self._vectors @ legendre.combine(U, X)).real
        return X, m.C @ X + m.D @ inputs

    def solve(self, length: float, x: Array, inputs: Array) -> tuple[Array, Array, Array]:
        """As `respond`, where `inputs` lacks what the channels pass on within the step.

        Also returns the completed inputs.
        """
        X, outputs = self.respond(length, x, inputs)
        if not any(self.reaches_into(line, length) for line in self.lines):
            return X, outputs, inputs
        (p, m), columns = self.model.shape, inputs.shape[2]
        passing, closing = self._operator(length)
        z = None
        for _ in range(self._passes or 1):
            latest = outputs[:, p:].reshape(-1, columns)
            if z is not None and np.abs(latest - z).max() <= 1e-15 * np.abs(z).max():
                break
            z = latest if closing is None else closing @ latest
            completed = inputs.copy()
            completed[:, m:] += (passing @ z).reshape(TERMS, -1, columns)
            X, outputs = self.respond(length, x, completed)
        return X, outputs, completed

    def _operator(self, length: float) -> tuple[Array, Array | None]:
        """The map from z to w within a step, and the inverse that closes the loop over it."""
        key = f"{length:.12e}"
        if key not in self._operators:
            passing, closing = self._passing(length), None
            if self._passes is None:
                (p, m), size = self.model.shape, passing.shape[1]
                inputs = np.zeros((TERMS, self.model.D.shape[1], size))
                inputs[:, m:] = passing.reshape(TERMS, -1, size)
                echo = self.respond(length, np.zeros((self.model.nstates, size)), inputs)[1]
                closing = inverses(np.eye(size) - echo[:, p:].reshape(1, size, size))[0]
            if len(self._operators) > min(64, _KEPT_ENTRIES // passing.size):
                del self._operators[next(iter(self._operators))]
            self._operators[key] = passing, closing
        return self._operators[key]

    def _passing(self, length: float) -> Array:
        S = np.zeros((self.model.nw, self.model.nz, TERMS, TERMS))
        for line in self.lines:
            if line.table is not None:
                nodes, fit = legendre.lobatto_fit(TERMS)
                own = Piecewise.constant(0.0, length, np.zeros(()))
                which, piece, _, products = piecewise.overlaps(line.table, own, nodes * length)
                weights = np.zeros((TERMS, len(line.table), TERMS, TERMS))
                np.add.at(weights, (which, piece), products)
                weights = legendre.combine(fit, weights)
                S[np.ix_(line.w, line.z)] = np.tensordot(
                    line.table.coefficients, weights, ((0, 1), (1, 2))
                )
            elif self.reaches_into(line, length):
                nodes, weights = legendre.gauss(TERMS)
                share = 1 - line.tau / length
                late, early = (
                    legendre.basis(x, TERMS) for x in (1 - share * (1 - nodes), share * nodes)
                )
                S[line.w, line.z] = (late.T * share * weights) @ early
        return S.transpose(2, 0, 3, 1).reshape(TERMS * self.model.nw, -1)
