"""Signals over time, each as a line within a band."""

from collections.abc import Sequence
from typing import NamedTuple

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._base.arrays import Array
from .figures import new_figure
from .text import literal

# The most panels above each other.
_ROWS = 6

# The fills of more agents than this mix into one colour, so their bands are drawn as edges.
_FILLED = 3


class Band(NamedTuple):
    """One agent's signal. Signals of one name share a panel."""

    agent: str
    signal: str
    low: Array
    middle: Array
    high: Array


def _draw_band(ax: Axes, time: Array, band: Band, colour: str, filled: bool) -> None:
    alpha = 0.2 if filled else 0.02
    ax.fill_between(time, band.low, band.high, color=colour, alpha=alpha, linewidth=0)
    if not filled:
        ax.plot(time, np.transpose([band.low, band.high]), color=colour, linewidth=0.4)


def band_plot(time: Array, bands: Sequence[Band], title: str) -> ct.ControlPlot:
    """A panel for each signal, and a colour for each agent."""
    panels = {name: k for k, name in enumerate(dict.fromkeys(band.signal for band in bands))}
    colours = {name: f"C{k}" for k, name in enumerate(dict.fromkeys(band.agent for band in bands))}
    columns = -(-len(panels) // _ROWS)
    rows = -(-len(panels) // columns)
    figure = new_figure(figsize=(3.5 + 4.5 * columns, 1.2 + 1.6 * rows))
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
    legend = figure.legend(handles=[*handles.values(), *edge], loc="outside right center")
    return ct.ControlPlot(lines, axes, figure, legend=legend)
