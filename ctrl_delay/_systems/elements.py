"""The two elements that python-control lacks: the delay and the FIR block."""

from collections.abc import Sequence
from typing import Any, Self

import control as ct
import numpy as np

from .._base import limits
from .._base.arrays import Array, duration, real_array, real_matrix, whole_number
from .._core import algebra, improper
from .._core.channels import Exponential, Kernel
from .._core.model import Model
from .delay_system import DelaySystem
from .namesakes import namesake
from .operands import model_of


class Delay(DelaySystem):
    """A pure delay, `exp(-s tau) I`. `delay` is its short name.

    Attributes
    ----------
    tau : float
        The delay in seconds.
    """

    def __init__(
        self,
        tau: float,
        size: int = 1,
        *,
        name: str | None = None,
        inputs: Any = None,
        outputs: Any = None,
    ) -> None:
        self.tau, size = duration(tau, "the delay"), whole_number(size, "size", least=1)
        limits.DENSE.check(size)
        self._adopt(Model.delay(self.tau, size), name=name, inputs=inputs, outputs=outputs)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Delay) and other.shape == self.shape:
            return Delay(self.tau + other.tau, self.ninputs)
        return super().__mul__(other)

    def _contents(self) -> str:
        return f"{self.tau:.6g} s"


def delay(
    tau: float, size: int = 1, *, name: str | None = None, inputs: Any = None, outputs: Any = None
) -> Delay:
    """A delay of `tau` seconds on each of `size` signals.

    Examples
    --------
    >>> plant = ct.tf(1, [1, 1]) * cd.delay(0.5)
    >>> bool(np.isclose(plant(2j), np.exp(-1j) / (2j + 1)))
    True
    """
    return Delay(tau, size, name=name, inputs=inputs, outputs=outputs)


class FIR(DelaySystem):
    """A block whose impulse response ends after `tau` seconds. It has no poles.

    `y(t) = D u(t) + integral over [0, tau] of C expm(A r) B u(t - r) dr`

    Attributes
    ----------
    tau : float
        The length of the impulse response in seconds.

    Examples
    --------
    >>> average = cd.FIR(0, 1, 1 / 0.2, tau=0.2)
    >>> round(average.dcgain(), 12), average.kernel([0.1, 0.3]).tolist()
    (1.0, [5.0, 0.0])
    """

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        tau: float,
        D: Any = None,
        *,
        name: str | None = None,
        inputs: Any = None,
        outputs: Any = None,
    ) -> None:
        A, B, C = (real_matrix(M, label) for M, label in zip((A, B, C), "ABC"))
        B = B.T if B.shape == (1, len(A)) else B
        D = np.zeros((len(C), B.shape[1])) if D is None else real_matrix(D, "D")
        if (
            A.shape != (len(B), C.shape[1])
            or len(A) != C.shape[1]
            or D.shape != (len(C), B.shape[1])
        ):
            raise ValueError(
                f"A {A.shape}, B {B.shape}, C {C.shape} and D {D.shape} do not have the shapes "
                "of a state-space system"
            )
        kernel = Kernel(duration(tau, "tau"), (Exponential(A, B, C),))
        self._assemble(
            kernel.tau, [(0.0, kernel)], [(0.0, D)], name=name, inputs=inputs, outputs=outputs
        )

    def _assemble(
        self,
        tau: float,
        pieces: Sequence[tuple[float, Kernel]],
        impulses: Sequence[tuple[float, Array]],
        **names: Any,
    ) -> Self:
        self.tau = tau
        self._pieces = [(start, kernel.checked()) for start, kernel in pieces if kernel.tau]
        self._impulses = [(time, weight) for time, weight in impulses if weight.any()]
        parts = [(start, Model.of_channels(kernel)) for start, kernel in self._pieces]
        parts += [(time, Model.static(weight)) for time, weight in impulses]
        delayed = [
            algebra.product(part, Model.delay(t, part.ninputs)) if t else part for t, part in parts
        ]
        return self._adopt(algebra.total(delayed), **names)

    @property
    def impulses(self) -> list[tuple[float, Array]]:
        """The Dirac impulses in the impulse response, as (time, weight); `kernel` omits them."""
        return [(time, weight.copy()) for time, weight in self._impulses]

    def kernel(self, timepts: Any, squeeze: bool | None = None) -> Array:
        """The impulse response, with shape (output, input, time); zero outside `[0, tau]`.

        A single-input, single-output block gives just the values, unless `squeeze` is False.
        """
        times = real_array(timepts, "timepts")
        t, values = times.ravel(), np.zeros((times.size, *self.shape))
        for start, kernel in self._pieces:
            inside = (start <= t) & (t <= (start + kernel.tau) * (1 + 1e-14))
            values[inside] = kernel(np.minimum(t[inside] - start, kernel.tau))
        values = np.moveaxis(values, 0, -1).reshape(self.shape + times.shape)
        if squeeze:
            return values.squeeze()
        return values[0, 0] if squeeze is None and self.issiso() else values

    plot = namesake("kernel_plot")

    def _contents(self) -> str:
        times = ", ".join(f"{time:.6g}" for time, _ in self._impulses)
        return f"kernel on [0, {self.tau:.6g}] s" + (f"; impulses at {times} s" if times else "")


def pieces_of(fir: FIR) -> list[tuple[float, Kernel]]:
    """The kernels of an FIR block, each with the time at which it starts; see also `impulses`."""
    return list(fir._pieces)  # noqa: SLF001, RUF100


def fir_from_parts(
    tau: float,
    shape: tuple[int, int],
    pieces: Sequence[tuple[float, Kernel]],
    impulses: Sequence[tuple[float, Array]] = (),
    **names: Any,
) -> FIR:
    """An FIR block from kernels and impulses, each with the time at which it starts."""
    return FIR.__new__(FIR)._assemble(tau, pieces, impulses or [(0.0, np.zeros(shape))], **names)


def completion(sys: ct.LTI, tau: float) -> FIR:
    """The completion `pi_tau{sys exp(-s tau)}` of Kashyap and Lessard.

    For `sys = (A, B, C, D)` it is `(A, expm(-A tau) B, C, D) - sys exp(-s tau)`: the kernel is
    `C expm(A (r - tau)) B` on `[0, tau]`, with impulses `D` at 0 and `-D` at `tau`.

    Examples
    --------
    >>> fir = cd.completion(ct.tf(1, [1, 0]), 0.1)  # (1 - exp(-0.1 s)) / s
    >>> round(fir.dcgain(), 12)
    0.1
    """
    model, tau = improper.require_proper(model_of(sys)), duration(tau, "tau")
    if model.channels:
        raise TypeError("completion takes the rational system; give its delay as tau")
    term = Exponential(-model.A, model.B, model.C, from_end=True)
    pieces = [(0.0, Kernel(tau, (term,)))] if model.nstates else []
    impulses = [(0.0, model.D), (tau, -model.D)] if tau else []
    labels = (
        {"inputs": sys.input_labels, "outputs": sys.output_labels}
        if isinstance(sys, ct.LTI)
        else {}
    )
    return fir_from_parts(tau, model.shape, pieces, impulses, **labels)
