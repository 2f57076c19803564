"""The class that carries the algebra of delay systems."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import control as ct
import numpy as np
from control.freqplot import _default_frequency_range

from .._base import callers
from .._base.arrays import Array, real_array, whole_number
from .._base.errors import NotRationalError, warn
from .._core import algebra, improper, structure
from .._core.channels import PureDelay
from .._core.evaluation import Transfer
from .._core.model import Model
from .._numerics.envelopes import corner_frequencies
from . import arithmetic
from .frequency_data import DelayFrequencyData
from .namesakes import namesake
from .operands import is_operand, model_of, state_space

_RATIONAL_ONLY = {"A", "B", "C", "D", "num", "den", "params", "minreal", "linearize"}


def not_rational(what: str) -> NotRationalError:
    return NotRationalError(
        f"a delay system has no {what}, so this python-control function cannot take it. Use its "
        "ctrl_delay namesake (cd.feedback, cd.lft, cd.interconnect, cd.step_response, "
        "cd.bode_plot, cd.margin, cd.norm and so on), or approximate with cd.pade(sys, order)"
    )


def _operator(operation: Callable[[Model, Model], Model], reflected: bool = False) -> Any:
    def method(self: "DelaySystem", other: Any) -> Any:
        if not is_operand(other):
            return NotImplemented
        operands = (self._model, model_of(other))
        return wrap(operation(*(operands[::-1] if reflected else operands)))

    return method


class DelaySystem(ct.LTI):
    """A state-space system closed over delays and FIR blocks, in continuous time.

    Most are made by arithmetic on `delay`, `FIR` and python-control's systems. Nothing is
    approximated.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or array_like
        The rational part. Its last outputs feed `channels`, whose outputs are its last inputs.
    channels : sequence of Delay or FIR
    name, inputs, outputs : optional
        Names of the system and its signals, as in python-control.

    Examples
    --------
    >>> s = ct.tf("s")
    >>> loop = cd.feedback(2 * cd.delay(1) / (5 * s + 1))
    >>> round(loop.dcgain(), 6)
    0.666667
    """

    # numpy must leave `array * system` to the reflected operator.
    __array_ufunc__ = None

    def __init__(
        self,
        sys: Any,
        channels: Sequence["DelaySystem"] = (),
        *,
        name: str | None = None,
        inputs: Any = None,
        outputs: Any = None,
    ) -> None:
        model = model_of(sys)
        if channels:
            inner = algebra.stack([model_of(channel) for channel in channels])
            if inner.noutputs >= model.ninputs or inner.ninputs >= model.noutputs:
                raise ValueError("sys needs inputs and outputs of its own beside the channels'")
            model = algebra.star(model, inner, *inner.shape)
        if isinstance(sys, ct.LTI):
            inputs = inputs or sys.input_labels[: model.ninputs]
            outputs = outputs or sys.output_labels[: model.noutputs]
        self._adopt(model, name=name, inputs=inputs, outputs=outputs)

    def _adopt(self, model: Model, name: str | None = None, **labels: Any) -> Self:
        self._model = model = improper.simplified(model)
        self._transfer: Transfer | None = None
        super().__init__(model.ninputs, model.noutputs, model.nstates, name=name, dt=0)
        self.update_names(**{key: value for key, value in labels.items() if value is not None})
        if (len(self.output_index), len(self.input_index)) != model.shape:
            raise ValueError("signal names must be distinct")
        return self

    @property
    def delays(self) -> Array:
        """How far back the system remembers each signal that enters a delay or FIR block."""
        channels = self._model.channels
        return np.repeat([c.tau for c in channels], [c.ninputs for c in channels])

    def __call__(self, x: Any, squeeze: bool | None = None, warn_infinite: bool = True) -> Any:
        """The exact transfer matrix at complex frequencies, shaped as in python-control."""
        s = np.atleast_1d(np.asarray(x, dtype=complex))
        if s.ndim != 1 or not np.isfinite(s).all():
            raise ValueError("x must be a finite complex number or a vector of them")
        self._transfer = self._transfer or Transfer(self._model)
        values = np.moveaxis(self._transfer(s), 0, -1)
        if warn_infinite and not np.isfinite(values).all():
            warn("the system is evaluated at a pole, or where it overflows; the value is infinite")
        return ct.lti._process_frequency_response(self, x, values, squeeze=squeeze)

    def frequency_response(self, omega: Any = None, squeeze: bool | None = None) -> Any:
        """The exact frequency response, as `FrequencyResponseData`."""
        omega = _default_frequency_range(self) if omega is None else omega
        omega = np.sort(real_array(omega, "omega").ravel())
        return DelayFrequencyData(
            self._model,
            self(1j * omega, squeeze=False),
            omega,
            return_magphase=True,
            squeeze=squeeze,
            dt=0,
            sysname=self.name,
            inputs=self.input_labels,
            outputs=self.output_labels,
        )

    def dcgain(self, warn_infinite: bool = False) -> Any:
        """The gain at zero frequency; infinite with an integrator."""
        gain = np.real(self(0, warn_infinite=warn_infinite))
        return gain if np.ndim(gain) else float(gain)

    def poles(self, count: int | None = None) -> Array:
        """The rightmost characteristic roots; see `ctrl_delay.poles`."""
        # python-control only wants magnitudes here, and the delays must be among them.
        if callers.control_is_choosing_frequencies():
            return corner_frequencies(self._model)
        return namesake("poles")(self, count)

    def zeros(self, count: int | None = None) -> Array:
        """The zeros nearest the origin; see `ctrl_delay.zeros`."""
        if callers.control_is_choosing_frequencies() and self._model.channels:
            return namesake("zeros")(self, 6) if self.issiso() else np.zeros(0)
        return namesake("zeros")(self, count)

    sample = namesake("sample_system")
    bandwidth = namesake("bandwidth")
    step_response = namesake("step_response")
    impulse_response = namesake("impulse_response")
    initial_response = namesake("initial_response")
    forced_response = namesake("forced_response")
    bode_plot = namesake("bode_plot")
    nyquist_plot = namesake("nyquist_plot")
    nichols_plot = namesake("nichols_plot")

    def to_ss(self) -> ct.StateSpace:
        """The system as a `StateSpace`, if it holds no delay."""
        if improper.require_proper(self._model).channels:
            raise not_rational("state-space form")
        return state_space(self._model, **names_of(self), states=self.state_labels)

    def to_tf(self) -> ct.TransferFunction:
        """The system as a `TransferFunction`, if it holds no delay."""
        return ct.tf(self.to_ss())

    __add__, __radd__ = _operator(arithmetic.add), _operator(arithmetic.add, True)
    __sub__, __rsub__ = _operator(arithmetic.subtract), _operator(arithmetic.subtract, True)
    __mul__, __rmul__ = _operator(arithmetic.multiply), _operator(arithmetic.multiply, True)
    __truediv__, __rtruediv__ = _operator(arithmetic.divide), _operator(arithmetic.divide, True)

    def __neg__(self) -> "DelaySystem":
        return wrap(arithmetic.negate(self._model))

    def __pow__(self, power: int) -> "DelaySystem":
        if self.ninputs != self.noutputs:
            raise ValueError("only a square system has powers")
        base = 1 / self if power < 0 else self
        result = wrap(Model.static(np.eye(self.ninputs)))
        for _ in range(whole_number(abs(power), "the power")):
            result = result * base
        return result

    def feedback(self, other: Any = 1, sign: float = -1, **names: Any) -> "DelaySystem":
        """The loop with `other` in the return path, negative by default."""
        return wrap(arithmetic.feedback(self._model, model_of(other), sign), **names)

    def lft(self, other: Any, nu: int = -1, ny: int = -1) -> "DelaySystem":
        """Close the last `nu` inputs and `ny` outputs over `other`, as `StateSpace.lft`."""
        lower = model_of(other)
        nu, ny = arithmetic.lft_sizes(self._model, lower, nu, ny)
        model = algebra.star(self._model, lower, nu, ny)
        if lower.shape != (nu, ny):
            return wrap(model)
        p, m = model.shape
        return wrap(model, inputs=self.input_labels[:m], outputs=self.output_labels[:p])

    def append(self, other: Any) -> "DelaySystem":
        """This system and `other` side by side."""
        return wrap(algebra.stack([self._model, model_of(other)]))

    def __getitem__(self, key: tuple[Any, Any]) -> "DelaySystem":
        """The part from some inputs to some outputs: `sys[outputs, inputs]`, by index or name."""
        if not isinstance(key, tuple) or len(key) != 2:
            raise TypeError("index a system with outputs and inputs, as in sys[0, 1]")
        rows, columns = select(key[0], self.output_labels), select(key[1], self.input_labels)
        return wrap(
            structure.pruned(self._model.part(outputs=rows, inputs=columns)),
            name=f"{self.name}$indexed",
            inputs=[self.input_labels[j] for j in columns],
            outputs=[self.output_labels[i] for i in rows],
        )

    def issiso(self) -> bool:
        """Whether there is one input and one output."""
        if callers.control_is_counting_encirclements():
            raise TypeError(
                "python-control miscounts the encirclements of a delay system; use "
                "cd.nyquist_response or cd.nyquist_plot"
            )
        return super().issiso()

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        # A TransferFunction leaves `tf / system` to us only if it finds a divisor with two inputs.
        if callers.control_is_dividing():
            return np.ones((1, 2))
        raise not_rational("matrix form")

    def __getattr__(self, name: str) -> Any:
        if name == "_isstatic":
            # No AttributeError: `control.describing_function` would pass over that.
            raise TypeError(str(not_rational("form as a nonlinear system")))
        if name in _RATIONAL_ONLY:
            raise not_rational(f"attribute {name!r}")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _contents(self) -> str:
        parts = [f"{self.nstates} state{'s' * (self.nstates != 1)}"]
        lags = [c.tau for c in self._model.channels if isinstance(c, PureDelay)]
        kernels = [kernel.tau for kernel, *_ in self._model.kernels]
        for kind, lengths in (("delays", lags), ("FIR blocks", kernels)):
            if lengths:
                shown = list(dict.fromkeys(f"{tau:.6g}" for tau in sorted(lengths)))
                shown = shown if len(shown) < 7 else [*shown[:3], "...", shown[-1]]
                parts.append(f"{kind} of {', '.join(shown)} s")
        return "; ".join(parts + ["improper"] * (not self._model.is_proper))

    def __repr__(self) -> str:
        shape = f"{self.ninputs} in, {self.noutputs} out"
        return f"<{type(self).__name__} {self.name}: {shape}; {self._contents()}>"

    def __str__(self) -> str:
        return (
            f"<{type(self).__name__}>: {self.name}\n"
            f"Inputs ({self.ninputs}): {self.input_labels}\n"
            f"Outputs ({self.noutputs}): {self.output_labels}\n{self._contents()}"
        )


def wrap(model: Model, **names: Any) -> DelaySystem:
    """A model as a `DelaySystem`."""
    return DelaySystem.__new__(DelaySystem)._adopt(model, **names)


def as_system(model: Model, dt: Any, **names: Any) -> Any:
    """A `DelaySystem` in continuous time, and a `StateSpace` in discrete time."""
    return state_space(model, dt, **names) if dt else wrap(model, **names)


def names_of(system: ct.InputOutputSystem) -> dict[str, Any]:
    return {"name": system.name, "inputs": system.input_labels, "outputs": system.output_labels}


def has_delay(system: Any) -> bool:
    """Whether this is a delay system that python-control could not represent."""
    return isinstance(system, DelaySystem) and bool(system._model.channels)


def plain(data: Any) -> Any:
    """Systems without delay as `StateSpace`, alone or in a list; anything else as it is."""
    if isinstance(data, list | tuple):
        return type(data)(plain(item) for item in data)
    return data.to_ss() if isinstance(data, DelaySystem) and not has_delay(data) else data


def listed(data: Any) -> list[Any]:
    return list(data) if isinstance(data, list | tuple) else [data]


def select(key: Any, labels: list[str]) -> Array:
    """The positions of signals given by index, slice or name."""
    everything = np.arange(len(labels))
    if key is None or isinstance(key, slice):
        return everything[key or slice(None)]
    found = []
    for item in listed(key.tolist() if isinstance(key, np.ndarray | np.integer) else key):
        if isinstance(item, str) and item not in labels:
            raise ValueError(f"there is no signal named {item!r}; the names are {labels}")
        found.append(labels.index(item) if isinstance(item, str) else everything[item])
    return np.array(found, dtype=int)
