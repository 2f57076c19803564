"""python-control's frequency plots, for delay systems and plain ones together."""

from typing import Any

import control as ct
import numpy as np
from matplotlib.ticker import AutoMinorLocator, MaxNLocator

from .._analysis.margins import margin
from .._analysis.nyquist import nyquist_response
from .._analysis.spectrum import pole_zero_map
from .._base.arrays import Array
from .._numerics.phase import continuous_phase
from .._systems.delay_system import DelaySystem, has_delay, listed, plain, select, wrap
from .._systems.frequency_data import DelayFrequencyData
from .._systems.operands import model_of
from .text import literal

_NYQUIST_KEYS = [
    "omega_limits",
    "omega_num",
    "warn_encirclements",
    "warn_nyquist",
    "indent_radius",
    "indent_points",
    "indent_direction",
    "encirclement_threshold",
]


def _is_plain(data: Any, kwargs: dict[str, Any]) -> bool:
    ours = any(has_delay(item) or isinstance(item, DelayFrequencyData) for item in listed(data))
    return not ours and not {"inputs", "outputs"} & set(kwargs)


def _responses(data: Any, omega: Any, kwargs: dict[str, Any]) -> list[tuple[Any, Any]]:
    """Plain frequency data for the chosen channels, each with its model where that is known."""
    items = listed(data)
    inputs, outputs = kwargs.pop("inputs", None), kwargs.pop("outputs", None)
    grid = {key: kwargs.pop(key, None) for key in ("omega_limits", "omega_num")}
    systems = [item for item in items if not isinstance(item, ct.FrequencyResponseData)]
    computed = iter(
        ct.frequency_response(systems, omega, Hz=kwargs.get("Hz"), **grid) if systems else []
    )
    results = []
    for item in items:
        response = item if isinstance(item, ct.FrequencyResponseData) else next(computed)
        model = getattr(response, "_source", None)
        if response is not item and item.isctime():
            model = model_of(item)
        rows, columns = (
            select(outputs, response.output_labels),
            select(inputs, response.input_labels),
        )
        chosen = ct.FrequencyResponseData(
            response.frdata[np.ix_(rows, columns)],
            response.omega,
            dt=response.dt,
            sysname=literal(response.sysname or response.name),
            inputs=[literal(response.input_labels[j]) for j in columns],
            outputs=[literal(response.output_labels[i]) for i in rows],
        )
        results.append((chosen, model and model.part(outputs=rows, inputs=columns)))
    return results


def _phase(response: Any, model: Any) -> Array:
    """The continuous phase in radians, with shape (output, input, frequency)."""
    phase, positive = np.unwrap(np.angle(response.frdata)), response.omega > 0
    if model is not None and positive.any():
        omega, where = np.unique(response.omega[positive], return_inverse=True)
        phase[..., positive] = np.moveaxis(continuous_phase(model, omega)[where], 0, -1)
        phase[..., response.omega == 0] = -np.abs(
            np.angle(response.frdata[..., response.omega == 0])
        )
    return phase


def _rescale_phase_axes(axes: Any, degrees: bool) -> None:
    for ax in axes:
        ax.relim()
    for ax in axes:
        ax.autoscale(axis="y")
        steps = [1, 1.8, 3.6, 4.5, 9, 10] if degrees else None
        ax.yaxis.set_major_locator(MaxNLocator("auto", steps=steps))
        ax.yaxis.set_minor_locator(AutoMinorLocator(3))


def _show_margins(plot: Any, responses: list[tuple[Any, Any]], hertz: bool) -> None:
    """Mark the exact crossings; python-control would interpolate them from the plotted points."""
    scale, unit, titles = *((2 * np.pi, "Hz") if hertz else (1.0, "rad/s")), []
    for response, model in responses:
        gm, pm, wpc, wgc = margin(response if model is None else wrap(model))
        for ax in plot.axes.flat:
            for omega in (wpc, wgc):
                if np.isfinite(omega):
                    ax.axvline(omega / scale, color="k", linestyle=":", linewidth=1)
        titles.append(
            f"{response.sysname}: Gm = {gm:.3g} (at {wpc / scale:.3g} {unit}), "
            f"Pm = {pm:.3g} deg (at {wgc / scale:.3g} {unit})"
        )
    plot.axes.flat[0].set_title("\n".join(titles), fontsize="small")
    plot.figure.tight_layout()


def bode_plot(data: Any, omega: Any = None, *fmt: Any, **kwargs: Any) -> Any:
    """A Bode plot, as `control.bode_plot`, with the phase right on any grid.

    The keywords `inputs` and `outputs` choose channels by name or index.

    Examples
    --------
    >>> plant = ct.tf(1, [1, 1]) * cd.delay(2)
    >>> plot = cd.bode_plot([plant, cd.pade(plant, 2)], label=["exact", "Padé"])
    """
    if _is_plain(data, kwargs):
        return ct.bode_plot(plain(data), omega, *fmt, **kwargs)
    margins = kwargs.pop("display_margins", False)
    responses = _responses(data, omega, kwargs)
    plot = ct.bode_plot([response for response, _ in responses], None, *fmt, **kwargs)
    defaults = ct.config.defaults
    degrees = kwargs.get("deg", defaults["freqplot.deg"])
    wrap_phase = kwargs.get("wrap_phase", defaults["freqplot.wrap_phase"])
    if kwargs.get("plot_phase") is not False and wrap_phase is not True:
        lines = plot.lines[1::2] if kwargs.get("plot_magnitude", True) else plot.lines
        unused = {cell: iter(lines[cell]) for cell in np.ndindex(lines.shape)}
        turn = 360 if degrees else 2 * np.pi
        for response, model in responses:
            phase = _phase(response, model) * turn / (2 * np.pi)
            if (start := kwargs.get("initial_phase")) is not None:
                phase -= turn * np.round((phase[..., :1] - start) / turn)
            if wrap_phase is not False:
                phase += turn * np.maximum(0, np.ceil((wrap_phase - phase) / turn))
            for i, j in np.ndindex(response.shape):
                next(unused[i % lines.shape[0], j % lines.shape[1]]).set_ydata(phase[i, j])
        _rescale_phase_axes([cell[0].axes for cell in lines.flat], degrees)
    # Beside wide tick labels, python-control puts the outputs' names off the figure's edge.
    for text in plot.figure.texts:
        if text.get_rotation() == 90:
            text.set_x(max(text.get_position()[0], 0.01))
    if margins:
        _show_margins(plot, responses, kwargs.get("Hz", defaults["freqplot.Hz"]))
    return plot


def nichols_plot(data: Any, omega: Any = None, *fmt: Any, **kwargs: Any) -> Any:
    """A Nichols plot, as `control.nichols_plot`, with the phase right on any grid.

    The keywords `inputs` and `outputs` choose the channel.
    """
    if _is_plain(data, kwargs):
        return ct.nichols_plot(plain(data), omega, *fmt, **kwargs)
    responses = _responses(data, omega, kwargs)
    grid = kwargs.pop("grid", None)
    plot = ct.nichols_plot(
        [response for response, _ in responses], None, *fmt, grid=False, **kwargs
    )
    for lines, (response, model) in zip(plot.lines, responses):
        lines[0].set_xdata(np.degrees(_phase(response, model)[0, 0]))
    ax = plot.lines[0][0].axes
    ax.relim()
    ax.autoscale()
    # Beyond this many turns the chart's grid is a blur, and slow to draw.
    if grid is not False and np.ptp(ax.get_xlim()) < 12 * 360:
        ct.nichols_grid(ax=ax)
    return plot


def singular_values_plot(data: Any, omega: Any = None, *fmt: Any, **kwargs: Any) -> Any:
    """The singular values of the frequency response, as `control.singular_values_plot`.

    The keywords `inputs` and `outputs` choose channels by name or index.
    """
    if _is_plain(data, kwargs):
        return ct.singular_values_plot(plain(data), omega, *fmt, **kwargs)
    values = []
    for response, _ in _responses(data, omega, kwargs):
        values.append(ct.singular_values_response(response))
        values[-1].sysname = response.sysname
    return ct.singular_values_plot(values, None, *fmt, **kwargs)


def nyquist_plot(data: Any, omega: Any = None, *args: Any, **kwargs: Any) -> Any:
    """A Nyquist plot, as `control.nyquist_plot`; see `nyquist_response`."""
    if not any(map(has_delay, listed(data))):
        return ct.nyquist_plot(plain(data), omega, *args, **kwargs)
    options = {key: kwargs.pop(key) for key in _NYQUIST_KEYS if key in kwargs}
    responses = nyquist_response(listed(data), omega, **options)
    for response in responses:
        response.sysname = literal(response.sysname)
    return ct.nyquist_plot(responses, None, *args, **kwargs)


def pole_zero_plot(data: Any, *args: Any, count: int | None = None, **kwargs: Any) -> Any:
    """The rightmost poles and the nearest zeros, as `control.pole_zero_plot`."""
    if any(isinstance(item, DelaySystem) for item in listed(data)):
        data = pole_zero_map(listed(data), count)
        for item in data:
            item.sysname = literal(item.sysname)
    return ct.pole_zero_plot(data, *args, **kwargs)
