"""Plots that set designs side by side."""

from collections.abc import Sequence
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from .._analysis.time_response import step_response
from .._base.arrays import Array
from .._numerics.envelopes import corner_frequencies
from .._systems.delay_system import select
from .frequency import bode_plot
from .text import literal

# A relative excess below this is rounding.
_FLOOR = 1e-13

_OUTPUTS_SHOWN = 3

_FIRST: dict[str, Any] = {"color": "k", "linestyle": "--", "zorder": 3}


def _finished(ax: Any, **labels: str) -> ct.ControlPlot:
    ax.set(**labels)
    ax.grid(True, alpha=0.4)
    lines = np.empty(1, object)
    lines[0] = list(ax.lines)
    return ct.ControlPlot(lines, np.array([[ax]]), ax.figure, legend=ax.legend(fontsize="small"))


def excess_plot(
    orders: list[int], excess: Array, errors: Array, silence: float, ax: Any
) -> ct.ControlPlot:
    """Fractions of the optimal cost against the Padé order."""
    ax = ax or plt.subplots(layout="constrained")[1]
    ax.semilogy(orders, 100 * np.maximum(excess, _FLOOR), "o-", label="true cost above the optimum")
    ax.semilogy(
        orders, 100 * np.maximum(np.abs(errors), _FLOOR), "s--", label="error of the predicted cost"
    )
    ax.axhline(100 * max(silence, _FLOOR), color="k", linestyle=":", label="no communication")
    ax.set_xticks(orders)
    return _finished(
        ax,
        xlabel="Padé order (0 ignores the delay)",
        ylabel="Share of the optimal cost [%]",
        title="Padé designs behind the real delay",
    )


def sweep_plot(
    delays: Array, curves: Sequence[tuple[str, Array, float]], silent: float, ax: Any
) -> ct.ControlPlot:
    """Curves of cost against delay, each with its name and its value at zero delay."""
    ax, order = ax or plt.subplots(layout="constrained")[1], np.argsort(delays)
    for label, costs, instant in curves:
        style = ".-" if len(delays) < 25 else "-"
        (line,) = ax.plot(delays[order], costs[order], style, label=literal(label))
        ax.axhline(instant, color=line.get_color(), linestyle="--", linewidth=1)
    color = "grey" if len(curves) > 1 else line.get_color()
    ax.plot([], [], color=color, linestyle="--", linewidth=1, label="instant communication")
    ax.axhline(silent, color="k", linestyle=":", label="no communication")
    finite = delays[np.isfinite(delays)]
    if len(finite) > 2 and 0 < 20 * np.median(finite) < finite.max() and finite.min() > 0:
        ax.set_xscale("log")
    title = "Optimal cost against the delay"
    return _finished(ax, xlabel="Delay [s]", ylabel="Cost (squared H2 norm)", title=title)


def _frequencies(system: Any) -> Array:
    """Up to two turns of the delay's phase, which shows where an approximant gives out."""
    model, rates = system._model, corner_frequencies(system._model)
    high = 4 * np.pi / model.delays.max() if model.channels else 0.0
    high = max(high, 10 * np.median(rates))
    return np.geomspace(min(rates.min() / 10, high / 300), high, 300)


def overlaid_bode(systems: list[Any], inputs: Any, outputs: Any, omega: Any) -> ct.ControlPlot:
    """Bode plots of systems with the same signals; the first is dashed and on top."""
    omega = _frequencies(systems[0]) if omega is None else omega
    parts = [system[outputs, inputs] for system in systems]
    plt.figure(figsize=(4 + 3.2 * parts[0].ninputs, 1.2 + 3.4 * parts[0].noutputs))
    plot = bode_plot(parts, omega, inputs=None, title="Controllers", show_legend=False)
    for lines in plot.lines.flat:
        lines[0].set(**_FIRST)
    names = [literal(system.name) for system in systems]
    plot.legend = plot.axes[0, -1].legend(plot.lines[0, -1], names, fontsize="small")
    return plot


def overlaid_gains(systems: list[Any], inputs: Any, outputs: Any, omega: Any) -> ct.ControlPlot:
    """The largest singular value of each system, and faintly the smallest."""
    omega = _frequencies(systems[0]) if omega is None else omega
    ax = plt.subplots(layout="constrained")[1]
    for k, system in enumerate(systems):
        response = ct.frequency_response(system[outputs, inputs], omega)
        values = np.linalg.svd(np.moveaxis(response.frdata, -1, 0), compute_uv=False)
        style = {"color": f"C{k}"} if k else _FIRST
        ax.loglog(response.omega, values[:, 0], label=literal(system.name), **style)
        if values.shape[1] > 1 and (values[:, -1] > _FLOOR * values[:, 0]).all():
            ax.loglog(response.omega, values[:, -1], alpha=0.5, linewidth=1, **style)
    title = "Largest and smallest singular value of the closed loop"
    return _finished(ax, xlabel="Frequency [rad/s]", ylabel="Gain", title=title)


def overlaid_steps(systems: list[Any], inputs: Any, outputs: Any, timepts: Any) -> ct.ControlPlot:
    """Step responses of systems with the same signals; the first is dashed and on top."""
    first, columns = systems[0], select(inputs, systems[0].input_labels)
    t = step_response(first, timepts, input_indices=columns).time
    y = np.array(
        [step_response(s, t, input_indices=columns, squeeze=False).outputs for s in systems]
    )
    rows = select(outputs, first.output_labels)
    if outputs is None:
        rows = np.sort(np.argsort(-np.ptp(y, axis=0).max(axis=(1, 2)))[:_OUTPUTS_SHOWN])
    shape, size = (len(rows), len(columns)), (3.5 + 3 * len(columns), 1.2 + 1.8 * len(rows))
    figure, axes = plt.subplots(
        *shape, squeeze=False, sharex=True, figsize=size, layout="constrained"
    )
    lines = np.empty(shape, object)
    for (a, b), ax in np.ndenumerate(axes):
        lines[a, b] = ax.plot(t, y[:, rows[a], b].T)
        lines[a, b][0].set(**_FIRST)
        ax.grid(True, alpha=0.4)
        axes[a, 0].set_ylabel(literal(first.output_labels[rows[a]]))
        axes[0, b].set_title(f"Unit step in {literal(first.input_labels[columns[b]])}")
        axes[-1, b].set_xlabel("Time [s]")
    names = [literal(system.name) for system in systems]
    legend = figure.legend(lines[0, 0], names, loc="outside right upper", fontsize="small")
    return ct.ControlPlot(lines, axes, figure, legend=legend)
