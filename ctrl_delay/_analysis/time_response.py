"""The namesakes of python-control's time responses."""

from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np

from .._base.arrays import Array, real_array, samples, signal_function, time_points, vector
from .._base.errors import warn
from .._core import piecewise
from .._core.improper import require_proper
from .._core.model import Model
from .._core.piecewise import Piecewise
from .._numerics import responses
from .._numerics.simulation import RTOL
from .._systems.delay_system import DelaySystem, has_delay, listed, plain, select
from .aliases import with_aliases
from .time_grid import is_even, time_grid


def _each(sysdata: Any, respond: Callable[[Any, Model], Any], rtol: float) -> Any:
    if not 1e-12 <= rtol <= 1e-2:
        raise ValueError(f"rtol must be between 1e-12 and 1e-2, not {rtol!r}")
    systems = (s if isinstance(s, DelaySystem) else _named_alike(s) for s in listed(sysdata))
    results = [respond(sys, require_proper(sys._model)) for sys in systems]
    return ct.TimeResponseList(results) if isinstance(sysdata, list | tuple) else results[0]


def _named_alike(sys: Any) -> DelaySystem:
    return DelaySystem(sys, name=getattr(sys, "name", None))


def _is_ordinary(sysdata: Any, timepts: Any) -> bool:
    """Whether python-control can do it: it knows no delay, and needs evenly spaced times."""
    systems = listed(sysdata)
    if any(map(has_delay, systems)):
        return False
    if not all(isinstance(sys, ct.LTI) and sys.isctime() for sys in systems):
        return True
    return timepts is None or np.size(timepts) < 3 or is_even(time_points(timepts), 1e-9)


def _data(sys: Any, kind: str, times: Array, signals: Array, rows: Array, **options: Any) -> Any:
    """Package outputs and states, stacked on the first axis of `signals`."""
    return ct.TimeResponseData(
        times,
        signals[rows],
        signals[sys.noutputs :] if sys.nstates else None,
        output_labels=[sys.output_labels[i] for i in rows],
        state_labels=sys.state_labels,
        title=f"{kind.capitalize()} response for {sys.name}",
        sysname=sys.name,
        **options,
    )


def _traces(
    sys: Any, kind: str, times: Array, run: Any, rows: Array, columns: Array, **options: Any
) -> Any:
    """A response with one trace for each input."""
    inputs = np.eye(len(columns))[:, :, None] * np.full(len(times), float(kind == "step"))
    return _data(
        sys,
        kind,
        times,
        responses.read(run, times - times[0], times[0]).transpose(1, 2, 0),
        rows,
        inputs=inputs,
        issiso=len(rows) == len(columns) == 1,
        input_labels=[sys.input_labels[j] for j in columns],
        trace_labels=[f"From {sys.input_labels[j]}" for j in columns],
        trace_types=[kind] * len(columns),
        plot_inputs=False,
        **options,
    )


@with_aliases
def step_response(
    sysdata: Any,
    timepts: Any = None,
    initial_state: Any = 0.0,
    input_indices: Any = None,
    output_indices: Any = None,
    timepts_num: int | None = None,
    transpose: bool = False,
    return_states: bool = False,
    squeeze: bool | None = None,
    params: Any = None,
    *,
    rtol: float = RTOL,
) -> Any:
    """The response to a unit step on each input, as `control.step_response`.

    The time points may be any rising ones: they do not affect the accuracy, which is `rtol` of
    each signal's largest value. At a jump the later value is given. Inputs and outputs may be
    chosen by index or by name.

    Examples
    --------
    >>> loop = cd.feedback(ct.tf(2, [1, 0]) * cd.delay(1))
    >>> cd.step_response(loop, [0, 1.5, 2.5]).outputs.round(8).tolist()
    [0.0, 1.0, 2.5]
    """
    shape = {"transpose": transpose, "squeeze": squeeze}
    if _is_ordinary(sysdata, timepts):
        arguments = (timepts, initial_state, input_indices, output_indices, timepts_num)
        return ct.step_response(
            plain(sysdata), *arguments, return_states=return_states, params=params, **shape
        )
    times = time_grid(listed(sysdata), timepts, timepts_num)

    def respond(sys: Any, model: Model) -> Any:
        rows, columns = (
            select(output_indices, sys.output_labels),
            select(input_indices, sys.input_labels),
        )
        state = np.outer(
            vector(initial_state, model.nstates, "initial_state"), np.ones(len(columns))
        )
        run = responses.held(model, np.eye(model.ninputs)[:, columns], state, np.ptp(times), rtol)
        return _traces(sys, "step", times, run, rows, columns, return_x=return_states, **shape)

    return _each(sysdata, respond, rtol)


@with_aliases
def impulse_response(
    sysdata: Any,
    timepts: Any = None,
    input_indices: Any = None,
    output_indices: Any = None,
    timepts_num: int | None = None,
    transpose: bool = False,
    return_states: bool = False,
    squeeze: bool | None = None,
    *,
    rtol: float = RTOL,
) -> Any:
    """The response to a unit impulse on each input, as `control.impulse_response`.

    Impulses that reach the output directly or through delays are left out, with a warning.
    The rest is as in `step_response`.
    """
    shape = {"transpose": transpose, "squeeze": squeeze}
    if _is_ordinary(sysdata, timepts):
        arguments = (timepts, input_indices, output_indices, timepts_num)
        return ct.impulse_response(plain(sysdata), *arguments, return_states=return_states, **shape)
    times = time_grid(listed(sysdata), timepts, timepts_num)

    def respond(sys: Any, model: Model) -> Any:
        rows, columns = (
            select(output_indices, sys.output_labels),
            select(input_indices, sys.input_labels),
        )
        impulse = responses.impulse(model.part(inputs=columns), np.ptp(times), rtol)
        if impulse.has_diracs:
            warn(
                "the input reaches the output directly or through delays alone, and those Dirac "
                "impulses are left out of the response; the step response shows them as jumps"
            )
        return _traces(
            sys, "impulse", times, impulse.run, rows, columns, return_x=return_states, **shape
        )

    return _each(sysdata, respond, rtol)


def _past(
    model: Model, history: Any, channel_history: Any, origin: float, rtol: float
) -> Piecewise | None:
    if history is not None and channel_history is not None:
        raise ValueError("give history (the states' past) or channel_history, not both")
    if not model.channels:
        return None
    if channel_history is not None:
        stored = signal_function(channel_history, model.nz, "channel_history", origin)
        return piecewise.fit(stored, np.linspace(-model.delays[-1], 0, 9), rtol / 1e3)
    if history is None:
        return None
    if not model.nstates:
        raise ValueError("the system has no states, so give its past as channel_history")
    return responses.past_from_states(
        model, signal_function(history, model.nstates, "history", origin), rtol
    )


def _free(
    model: Model, times: Array, state: Any, history: Any, channel_history: Any, rtol: float
) -> Array:
    """Outputs and states without input, with shape (signal, time)."""
    if state is None:
        state = 0.0 if history is None else history(times[0]) if callable(history) else history
    past = _past(model, history, channel_history, times[0], rtol)
    x = vector(state, model.nstates, "initial_state")[:, None]
    if past is None and not x.any():
        return np.zeros((model.noutputs + model.nstates, len(times)))
    run = responses.held(model, np.zeros((model.ninputs, 1)), x, np.ptp(times), rtol, past)
    return responses.read(run, times - times[0], times[0])[:, :, 0].T


@with_aliases
def initial_response(
    sysdata: Any,
    timepts: Any = None,
    initial_state: Any = None,
    output_indices: Any = None,
    timepts_num: int | None = None,
    params: Any = None,
    transpose: bool = False,
    return_states: bool = False,
    squeeze: bool | None = None,
    *,
    history: Any = None,
    channel_history: Any = None,
    rtol: float = RTOL,
) -> Any:
    """The response to an initial state and a past, as `control.initial_response`.

    Parameters
    ----------
    initial_state : array_like, optional
        The default is where `history` ends, or else zero.
    history : array_like or callable, optional
        The states up to the first time point: a constant, or a function of time. The input was
        zero. Without a history the delays start empty.
    channel_history : array_like or callable, optional
        In place of `history`, the past of the signals that enter the delays and FIR blocks, in
        the order of `sys.delays`.

    Examples
    --------
    >>> sys = cd.feedback(ct.tf(1, [1, 0]), cd.delay(1))  # x' = -x(t - 1)
    >>> cd.initial_response(sys, [0, 2, 3], history=1).outputs.round(8).tolist()
    [1.0, -0.5, -0.16666667]
    """
    shape = {"transpose": transpose, "squeeze": squeeze}
    if _is_ordinary(sysdata, timepts) and history is None:
        arguments = (
            timepts,
            0 if initial_state is None else initial_state,
            output_indices,
            timepts_num,
            params,
        )
        return ct.initial_response(plain(sysdata), *arguments, return_states=return_states, **shape)
    times = time_grid(listed(sysdata), timepts, timepts_num)

    def respond(sys: Any, model: Model) -> Any:
        rows = select(output_indices, sys.output_labels)
        signals = _free(model, times, initial_state, history, channel_history, rtol)
        issiso = sys.issiso() or (output_indices is not None and len(rows) == 1)
        return _data(
            sys,
            "initial",
            times,
            signals,
            rows,
            issiso=issiso,
            trace_types=["initial"],
            return_x=return_states,
            **shape,
        )

    return _each(sysdata, respond, rtol)


def _forced(
    model: Model, times: Array, inputs: Any, transpose: bool, rtol: float
) -> tuple[Array, Array]:
    """Outputs and states from rest, and the input at the time points."""
    elapsed = times - times[0]
    if callable(inputs):
        function = signal_function(inputs, model.ninputs, "inputs(t)", times[0])
        forcing = responses.resolved(function, np.linspace(0, elapsed[-1], 17), rtol / 1e3, elapsed)
        return responses.driven(model, forcing, elapsed, rtol), function(elapsed)[:, :, 0].T
    U = real_array(inputs, "inputs")
    U = samples(U.T if transpose else U, model.ninputs, len(times), "inputs")
    if is_even(times, responses.ON_JUMP):
        even = np.linspace(0, elapsed[-1], len(times))
        return responses.on_uniform_grid(model, even, U, rtol), U
    return responses.driven(model, Piecewise.through(elapsed, U.T[:, :, None]), elapsed, rtol), U


@with_aliases
def forced_response(
    sysdata: Any,
    timepts: Any = None,
    inputs: Any = 0.0,
    initial_state: Any = None,
    transpose: bool = False,
    params: Any = None,
    interpolate: bool = False,
    return_states: bool | None = None,
    squeeze: bool | None = None,
    *,
    history: Any = None,
    channel_history: Any = None,
    rtol: float = RTOL,
) -> Any:
    """The response to an input, as `control.forced_response`.

    Samples of the input are joined by straight lines, as in python-control, and the input is
    zero before the first time point. `inputs` may also be a function of time, which is followed
    between the time points too. These need not be evenly spaced. The past is as in
    `initial_response`.

    Examples
    --------
    >>> late = cd.forced_response(cd.delay(0.3), [0, 1, 2], np.sin).outputs
    >>> np.allclose(late, [0, np.sin(0.7), np.sin(1.7)])
    True
    """
    shape = {"transpose": transpose, "squeeze": squeeze}
    if _is_ordinary(sysdata, timepts) and not callable(inputs) and history is None:
        arguments = (timepts, inputs, 0.0 if initial_state is None else initial_state)
        extra = {"params": params, "interpolate": interpolate, "return_states": return_states}
        return ct.forced_response(plain(sysdata), *arguments, **extra, **shape)
    if timepts is None:
        raise ValueError("timepts is needed for a system in continuous time")
    times = time_points(timepts)

    def respond(sys: Any, model: Model) -> Any:
        signals, U = _forced(model, times, inputs, transpose, rtol)
        signals = signals + _free(model, times, initial_state, history, channel_history, rtol)
        return _data(
            sys,
            "forced",
            times,
            signals,
            np.arange(model.noutputs),
            inputs=U,
            issiso=sys.issiso(),
            input_labels=sys.input_labels,
            trace_types=["forced"],
            return_x=bool(return_states),
            **shape,
        )

    return _each(sysdata, respond, rtol)
