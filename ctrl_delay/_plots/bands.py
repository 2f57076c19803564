"""Signals over time, each as a line within a band."""

from collections.abc import Sequence
from typing import NamedTuple

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._base.arrays import Array
from .._problem.names import listing, prefix
from .._problem.problem import Problem
from .figures import legend_beside, new_figure
from .text import literal

# The most panels above each other.
_ROWS = 6

# A plot has this many colours.
_COLOURS = 10

# The fills of more agents than this mix into one colour, so their bands are drawn as edges.
_FILLED = 3


class Band(NamedTuple):
    """One agent's signal. Signals of one name share a panel."""

    agent: str
    signal: str
    low: Array
    middle: Array
    high: Array
    reference: Array | None = None


def _chosen(wanted: str | Sequence[str], known: Sequence[str], what: str) -> list[str]:
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if not names or any(name not in known for name in names):
        raise ValueError(f"{what}, not {wanted!r}")
    return names


def chosen_signals(
    problem: Problem, agents: str | Sequence[str] | None, signals: str | Sequence[str] | None
) -> list[tuple[str, str, str, int]]:
    """For each: its agent, its name without the agent's, "states" or "inputs", and its row."""
    names = problem.names
    if agents is None:
        picks = np.linspace(0, len(names) - 1, min(len(names), _COLOURS)).round()
        agents = [names[int(k)] for k in picks]
    members = [
        names.index(name) for name in _chosen(agents, names, f"choose among {listing(names)}")
    ]
    shown = [
        (names[i], label.removeprefix(f"{prefix(names[i])}_"), kind, row)
        for kind, rows in (("states", problem.x), ("inputs", problem.u))
        for i in members
        for row, label in enumerate(getattr(problem.agents[i], kind), rows[i].start)
    ]
    known = list(dict.fromkeys(signal for _, signal, _, _ in shown))
    wanted = known if signals is None else _chosen(signals, known, f"choose signals among {known}")
    return [each for each in shown if each[1] in wanted]


def _draw_band(ax: Axes, time: Array, band: Band, colour: str, filled: bool) -> None:
    alpha = 0.2 if filled else 0.02
    ax.fill_between(time, band.low, band.high, color=colour, alpha=alpha, linewidth=0)
    if not filled:
        ax.plot(time, np.transpose([band.low, band.high]), color=colour, linewidth=0.4)
    if band.reference is not None:
        ax.plot(time, band.reference, "--", color=colour, linewidth=1)


def band_plot(time: Array, bands: Sequence[Band], title: str) -> ct.ControlPlot:
    """A panel for each signal, and a colour for each agent."""
    panels = {name: k for k, name in enumerate(dict.fromkeys(band.signal for band in bands))}
    colours = {name: f"C{k}" for k, name in enumerate(dict.fromkeys(band.agent for band in bands))}
    columns = -(-len(panels) // _ROWS)
    rows = -(-len(panels) // columns)
    figure = new_figure(figsize=(2.3 + 4.5 * columns, 1.2 + 1.6 * rows))
    axes = figure.subplots(rows, columns, sharex=True, squeeze=False)
    lines = np.empty(axes.shape, object)
    for place in np.ndindex(axes.shape):
        lines[place] = []
    handles = {}
    for band in bands:
        place = divmod(panels[band.signal], rows)[::-1]
        colour = colours[band.agent]
        _draw_band(axes[place], time, band, colour, filled=len(colours) <= _FILLED)
        (line,) = axes[place].plot(
            time, band.middle, color=colour, linewidth=1.3, label=literal(band.agent)
        )
        lines[place].append(line)
        handles[band.agent] = line
    for k, (ax, name) in enumerate(zip(axes.T.flat, panels)):
        ax.set_ylabel(literal(name))
        ax.margins(x=0)
        ax.grid(True, alpha=0.4)
        if k % rows == rows - 1 or k == len(panels) - 1:
            ax.set_xlabel("Time [s]")
            ax.tick_params(labelbottom=True)
    for ax in axes.T.flat[len(panels) :]:
        ax.set_visible(False)
    figure.suptitle(title)
    edge = [Line2D([], [], color="k", linewidth=0.4, label="band")] * (len(colours) > _FILLED)
    if any(band.reference is not None for band in bands):
        edge.append(Line2D([], [], color="k", linestyle="--", linewidth=1, label="reference"))
    key = [*handles.values(), *edge]
    legend = legend_beside(figure, key, [str(line.get_label()) for line in key])
    return ct.ControlPlot(lines, axes, figure, legend=legend)
