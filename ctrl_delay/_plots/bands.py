"""Signals over time, each as a line within a band."""

from collections.abc import Sequence
from typing import NamedTuple

import control as ct
import numpy as np

from .._base.arrays import Array
from .figures import new_figure
from .text import literal

# The most panels above each other.
_ROWS = 6


class Band(NamedTuple):
    """One agent's signal. Signals of one name share a panel."""

    agent: str
    signal: str
    low: Array
    middle: Array
    high: Array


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
    alpha = 0.5 / (1 + len(colours))
    for band in bands:
        place = divmod(panels[band.signal], rows)[::-1]
        colour = colours[band.agent]
        axes[place].fill_between(time, band.low, band.high, color=colour, alpha=alpha, linewidth=0)
        (line,) = axes[place].plot(
            time, band.middle, color=colour, linewidth=1, label=literal(band.agent)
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
    legend = figure.legend(handles=list(handles.values()), loc="outside right center")
    return ct.ControlPlot(lines, axes, figure, legend=legend)
