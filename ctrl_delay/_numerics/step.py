"""One time step of a model: discontinuous Galerkin in Legendre polynomials.

Signals are arrays of shape (term, entry, column); the columns are independent runs. The method
is stable for any stiffness, and a delay or kernel may reach into the step itself. The model is
solved in stages, in the order in which signals pass its channels, so that only the channels
inside a loop need an implicit solution.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.linalg
from scipy.linalg.blas import ztrsm

from .._base import linalg
from .._base.arrays import Array, slices
from .._core import legendre, structure
from .._core.model import Model
from .._core.piecewise import TERMS, Piecewise
from .._core.resolvent import inverses
from .lines import Line, lines_of

# More terms allow longer steps. Only a loop pays much for them, as it inverts a matrix of terms.
_TERMS_WITHOUT_LOOPS = 24

# A step that holds this many of the fastest time constants is refined once, and then twice.
_REFINE_FROM = (1e4, 1e10)

# The most operators, and matrix entries in them, that are kept for recent step lengths.
_KEPT_OPERATORS = 64
_KEPT_ENTRIES = 30_000_000


@cache
def _derivative(terms: int) -> Array:
    """The derivative over a step of length one, with the jump at its start."""
    at_start = legendre.ends(terms)[0]
    return legendre.differentiation(terms) + np.outer(at_start, at_start)


@cache
def _derivative_schur(terms: int) -> tuple[Array, Array]:
    return scipy.linalg.schur(_derivative(terms), output="complex")


def coupled_blocks(A: Array) -> list[Array]:
    """The sets of states that A links in either direction. Rounding mixes only these."""
    return linalg.strong_components((A != 0) | (A.T != 0))


def _schur(A: Array) -> tuple[Array, Array]:
    """The complex Schur form and its vectors, block by block."""
    triangle = A.astype(complex)
    vectors = np.eye(len(A), dtype=complex)
    for block in coupled_blocks(A):
        if len(block) > 1:
            own = np.ix_(block, block)
            triangle[own], vectors[own] = scipy.linalg.rsf2csf(*scipy.linalg.schur(A[own]))
    return triangle, vectors


class _Dynamics:
    """Solves `x' = A x + B v` over a step. Signals have shape (term, column, entry) here."""

    def __init__(self, A: Array, B: Array) -> None:
        self._A = A
        self._B = B
        triangle, vectors = _schur(A)
        self._shifted = np.asfortranarray(-triangle)
        self.modes = triangle.diagonal()
        self._rate = np.abs(triangle).max()
        # Real and imaginary parts side by side halve the work of a product with real signals.
        self._from_state = vectors.conj().view(float)
        self._from_input = B.T @ self._from_state

    def __call__(self, length: float, x: Array, v: Array) -> Array:
        terms = len(v)
        if not (x.any() or v.any()):
            return np.zeros((terms, *x.shape))
        start = legendre.ends(terms)[0] / length
        right = _times(v, self._from_input)
        right += np.multiply.outer(start, x @ self._from_state)
        X = self._solve(length, right)
        # The Schur form moves slow modes by the rounding of fast ones. The matrix itself does not.
        for stiffness in _REFINE_FROM:
            if length * self._rate > stiffness:
                residual = _times(X, self._A.T) + _times(v, self._B.T) + np.multiply.outer(start, x)
                residual -= legendre.combine(_derivative(terms) / length, X)
                X += self._solve(length, _times(residual, self._from_state))
        return X

    def _solve(self, length: float, right: Array) -> Array:
        """Back substitution in the Schur forms of both time and A."""
        T, U = _derivative_schur(len(right))
        T = T / length
        X = legendre.combine(U.conj().T, right.view(complex))
        rows = X.reshape(len(X), -1)
        diagonal = self._shifted.ravel("F")[:: len(self.modes) + 1]
        diagonals = T.diagonal()[:, None] - self.modes
        for k in reversed(range(len(X))):
            diagonal[:] = diagonals[k]
            rows[k] -= T[k, k + 1 :].dot(rows[k + 1 :])
            X[k] = ztrsm(1.0, self._shifted, X[k].T).T
        return _times(legendre.combine(U, X).view(float), self._from_state.T)


def _times(signals: Array, matrix: Array) -> Array:
    """`signals @ matrix` as one product."""
    terms, columns, entries = signals.shape
    product = signals.reshape(terms * columns, entries) @ matrix
    return product.reshape(terms, columns, matrix.shape[1])


class _Stage:
    """States and rows of `[y; z]` that are found together, from the signals `[x; u; w]`.

    `incoming` are lines whose inputs are known by then, and `looped` lines whose inputs are
    among this stage's own rows. Signals have shape (term, column, entry) here.
    """

    def __init__(
        self, model: Model, states: Array, rows: Array, incoming: list[Line], looped: list[Line]
    ) -> None:
        self.states = states
        self.rows = rows
        self.incoming = incoming
        self.looped = looped
        self._first_w = model.nstates + model.ninputs
        self._first_z = model.noutputs
        self._size = self._first_w + model.nw
        rates = np.hstack([model.A[states], model.B[states]])
        rates[:, states] = 0
        self._drives = np.flatnonzero(rates.any(axis=0))
        if len(states):
            self._dynamics = _Dynamics(model.A[np.ix_(states, states)], rates[:, self._drives])
        readout = np.hstack([model.C[rows], model.D[rows]])
        self._reads = np.flatnonzero(readout.any(axis=0))
        self._readout = readout[:, self._reads].T
        self.modes = self._dynamics.modes if len(states) else np.zeros(1)
        self._operators: dict[str, Array] = {}

    def _respond(self, length: float, x: Array, signals: Array) -> Array:
        """Put the stage's states into `signals`, and return its rows."""
        if len(self.states):
            signals[..., self.states] = self._dynamics(length, x, signals.take(self._drives, 2))
        return _times(signals.take(self._reads, 2), self._readout)

    def solve(self, length: float, x: Array, signals: Array) -> Array:
        """As `_respond`, where `signals` lacks what the looped lines pass on within the step."""
        x = x[self.states].T
        outputs = self._respond(length, x, signals)
        lines = [line for line in self.looped if line.reaches_into(length)]
        if not lines:
            return outputs
        z = self.rows.searchsorted(self._first_z + np.concatenate([line.z for line in lines]))
        w = self._first_w + np.concatenate([line.w for line in lines])
        terms, columns = signals.shape[:2]
        key = f"{length:.12e}"
        if key not in self._operators:
            operator = self._closed_loop(length, terms, lines, z, w)
            if len(self._operators) > min(_KEPT_OPERATORS, _KEPT_ENTRIES // operator.size):
                del self._operators[next(iter(self._operators))]
            self._operators[key] = operator
        passed = self._operators[key] @ outputs[..., z].swapaxes(1, 2).reshape(-1, columns)
        signals[..., w] += passed.reshape(terms, -1, columns).swapaxes(1, 2)
        return self._respond(length, x, signals)

    def _closed_loop(
        self, length: float, terms: int, lines: list[Line], z: Array, w: Array
    ) -> Array:
        """The map from the open loop's z to what the lines add to w once the loop is closed."""
        size = terms * len(z)
        passing = np.zeros((terms, len(w), terms, len(z)))
        own = zip(slices(len(line.w) for line in lines), slices(len(line.z) for line in lines))
        for line, (outputs, inputs) in zip(lines, own):
            passing[:, outputs, :, inputs] = line.within_step(length, terms)
        signals = np.zeros((terms, size, self._size))
        signals[..., w] = passing.reshape(terms, len(w), size).swapaxes(1, 2)
        returned = self._respond(length, np.zeros((size, len(self.states))), signals)[..., z]
        loop = returned.swapaxes(1, 2).reshape(1, size, size)
        return passing.reshape(-1, size) @ inverses(np.eye(size) - loop)[0]


def _depths(model: Model, in_loop: Array) -> Array:
    """For each state and channel, the most channels outside loops that lie on a path to it."""
    after, before = model.couplings[:-1, :-1].nonzero()
    gained = np.r_[np.zeros(model.nstates, int), ~in_loop][before]
    depths = np.zeros(model.nstates + len(in_loop), int)
    for _ in depths:
        previous = depths.copy()
        np.maximum.at(depths, after, previous[before] + gained)
        if np.array_equal(depths, previous):
            break
    return depths


@dataclass(frozen=True)
class Signals:
    """The signals over one step, and how far each w is from its polynomial."""

    states: Array
    inputs: Array
    outputs: Array
    misfit: Array


class Step:
    """Solves steps of any length for one balanced model.

    `growth_rate` is that of the most unstable mode of A, and `first_rate` the speed of the
    fastest mode that lies behind no channel.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        n = model.nstates
        in_loop = np.zeros(len(model.channels), bool)
        for nodes in structure.loops(model):
            in_loop[nodes[nodes >= n] - n] = True
        self.has_loops = bool(in_loop.any())
        self.terms = TERMS if self.has_loops else _TERMS_WITHOUT_LOOPS
        depths = _depths(model, in_loop)
        last = np.r_[depths[:n], depths[n:] + ~in_loop].max(initial=0)
        self._stages = []
        for depth in range(last + 1):
            here = depths[n:] == depth
            rows = model.noutputs + model.ports(np.flatnonzero(here))[0]
            self._stages.append(
                _Stage(
                    model,
                    np.flatnonzero(depths[:n] == depth),
                    np.r_[: model.noutputs, rows] if depth == last else rows,
                    lines_of(model, np.flatnonzero(~in_loop & (depths[n:] == depth - 1))),
                    lines_of(model, np.flatnonzero(in_loop & here)),
                )
            )
        self.growth_rate = max(stage.modes.real.max() for stage in self._stages)
        self.first_rate = np.abs(self._stages[0].modes).max()
        self.lines = [line for stage in self._stages for line in stage.incoming + stage.looped]

    @cached_property
    def _single_stage(self) -> _Stage:
        """The whole model, for steps so short that all channels give only the past."""
        m = self._model
        lines = lines_of(m, np.arange(len(m.channels)))
        return _Stage(m, np.arange(m.nstates), np.arange(len(m.C)), lines, [])

    def solve(self, a: float, b: float, x: Array, u: Array, history: Piecewise) -> Signals:
        """The step from state x under input u. It appends the channels' inputs to `history`."""
        m, length = self._model, b - a
        n, columns = x.shape
        signals = np.zeros((self.terms, columns, n + m.D.shape[1]))
        inputs = signals.swapaxes(1, 2)[:, n:]
        inputs[:, : m.ninputs] = u
        w = inputs[:, m.ninputs :]
        outputs = np.empty((self.terms, len(m.C), columns))
        misfit = np.empty((m.nw, columns))
        history.append(b, np.zeros((self.terms, *history.shape)))
        stages = self._stages
        if len(stages) > 1 and not any(line.reaches_into(length) for line in self.lines):
            stages = [self._single_stage]
        for stage in stages:
            for line in stage.incoming + stage.looped:
                w[:, line.w], misfit[line.w] = line.recall(history, a, b)
            outputs[:, stage.rows] = stage.solve(length, x, signals).swapaxes(1, 2)
            z = stage.rows[stage.rows >= m.noutputs]
            history.coefficients[-1][:, z - m.noutputs] = outputs[:, z]
            for line in stage.looped:
                if line.table is None and line.reaches_into(length):
                    misfit[line.w] = line.recall(history, a, b)[1]
        return Signals(signals.swapaxes(1, 2)[:, :n], inputs, outputs, misfit)
