"""Blocks that remember their input: the transport delay and the FIR convolution."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.arrays import Array, duration, real_array, signal_function, whole_number
from .._base.errors import warn
from .._core.piecewise import Piecewise
from .._systems import elements
from ._history import History
from ._ports import VectorBlock
from ._stepping import Recorder


def _is_being_linearized() -> bool:
    frame = inspect.currentframe()
    for _ in range(5):
        frame = frame and frame.f_back
    return frame is not None and frame.f_globals.get("__name__") == "bdsim.analysis"


class MemoryBlock(VectorBlock):
    """`y = direct @ u + taps and a kernel on the past of u`. A weight of None is the identity.

    Its state is the integral of the input. That puts the input under the solver's error control,
    and tells bdsim that the block breaks an algebraic loop.
    """

    def __init__(
        self,
        insizes: Sequence[int],
        outsizes: Sequence[int],
        impulses: Sequence[tuple[float, Array | None]],
        kernel: Piecewise | None,
        lags: Sequence[float],
        history: Any,
        **blockargs: Any,
    ) -> None:
        size = sum(insizes)
        self._direct = [weight for time, weight in impulses if not time]
        self._taps = [(time, weight) for time, weight in impulses if time]
        self._kernel, self._lags = kernel, sorted({lag for lag in lags if lag})
        past = history if callable(history) else real_array(history, "history")
        self._past = signal_function(past, size, "history")
        self._zero = np.zeros(sum(outsizes))
        self._forget()
        x0 = np.zeros(size if self._lags else 0)
        super().__init__(insizes, outsizes, x0, bool(self._direct), **blockargs)

    def _forget(self, terms: int = 6) -> None:
        parts = self._taps, self._kernel, self._lags, self._past
        self._history = History(*parts, terms) if self._lags else None

    def compile(self) -> None:
        super().compile()
        self._forget()

    def start(self, simstate: Any) -> None:
        # Also without memory, so that the accuracy does not drop as a delay reaches zero.
        recorder = Recorder.of(simstate)
        self._forget(recorder.terms)
        if self._history:
            recorder.join(self._history, lambda: self.gather(self.inport_values), simstate)

    def deriv(self, t: float, u: list[Any], x: Array) -> Array:
        if _is_being_linearized():
            warn(
                f"bdsim's linearization leaves out the past that block {self.name!r} remembers, "
                "so the result is wrong. Use the delay system itself, or cd.pade of it"
            )
        return self.gather(u)

    def output(self, t: float, u: list[Any], x: Array) -> list[Array]:
        y = self._zero + self._history.output(t) if self._history else self._zero
        for weight in self._direct:
            y = y + (self.gather(u) if weight is None else weight @ self.gather(u))
        return self.scatter(y)


class Delay(MemoryBlock):
    """A transport delay, `y(t) = u(t - tau)`, as accurate as the solver.

    Parameters
    ----------
    tau : float or ctrl_delay.Delay
        Seconds. At zero the block is a wire.
    size : int or list of int, optional
        The size of the signal; a list gives a pair of ports for each entry. The default is the
        size of `history`.
    history : array_like or callable, optional
        The input before time zero: a constant, or a function of time. The default is zero.
    """

    _blockclass = "continuous"
    nin = nout = -1

    def __init__(self, tau: Any, size: Any = None, history: Any = 0.0, **blockargs: Any) -> None:
        if isinstance(tau, elements.Delay):
            tau, size = tau.tau, tau.ninputs if size is None else size
        if size is None:
            size = np.size(history(0.0) if callable(history) else history)
        sizes = [whole_number(entry, "size", least=1) for entry in np.ravel(size)]
        self._tau = tau = duration(tau, "the delay")
        super().__init__(sizes, sizes, [(tau, None)], None, [tau], history, **blockargs)

    @property
    def tau(self) -> float:
        """The delay in seconds."""
        return self._tau


class FIR(MemoryBlock):
    """The convolution of the input with an FIR block's kernel and impulses.

    Parameters
    ----------
    fir : ctrl_delay.FIR
    history : array_like or callable, optional
        The input before time zero, as in `Delay`.
    """

    _blockclass = "continuous"
    nin = nout = 1

    def __init__(self, fir: elements.FIR, history: Any = 0.0, **blockargs: Any) -> None:
        if not isinstance(fir, elements.FIR):
            raise TypeError(
                f"fir must be a cd.FIR, such as cd.completion gives, not {type(fir).__name__}; "
                "DELAYSYSTEM takes any other delay system"
            )
        lags, kernel = [time for time, _ in fir._impulses], None
        if fir._pieces:
            lags += [start + piece.tau for start, piece in fir._pieces]
            edges = [start + piece.table.edges[:-1] for start, piece in fir._pieces]
            tables = [piece.table.coefficients for _, piece in fir._pieces]
            kernel = Piecewise(np.concatenate([*edges, lags[-1:]]), np.concatenate(tables))
        sizes = [fir.ninputs], [fir.noutputs]
        super().__init__(*sizes, fir._impulses, kernel, lags, history, **blockargs)
