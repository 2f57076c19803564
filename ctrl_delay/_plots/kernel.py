"""The impulse response of an FIR block."""

from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from .._systems.delay_system import select
from .._systems.elements import FIR, pieces_of
from .text import literal

# More entries than this would not fit in a legend.
_LEGEND_ENTRIES = 12


def kernel_plot(fir: FIR, *, inputs: Any = None, outputs: Any = None, ax: Any = None) -> Any:
    """Plot an FIR block's kernel, a line for each entry. Triangles mark Dirac impulses.

    Returns a `control.ControlPlot`. `inputs` and `outputs` choose entries by name or index.

    Examples
    --------
    >>> plot = cd.completion(ct.tf(1, [1, 2, 5]), 1.0).plot()
    """
    if not isinstance(fir, FIR):
        raise TypeError("kernel_plot takes an FIR block; use cd.impulse_response for other systems")
    ax = ax or plt.subplots(layout="constrained")[1]
    rows, columns = select(outputs, fir.output_labels), select(inputs, fir.input_labels)
    # The table's edges are dense wherever the kernel is fast.
    edges = np.concatenate([[0, fir.tau], *(t + k.table.edges for t, k in pieces_of(fir))])
    edges = np.unique(edges)
    t = np.union1d(np.linspace(edges[:-1], edges[1:], 20), np.linspace(0, fir.tau, 200))
    values = fir.kernel(t, squeeze=False)
    lines = np.empty((len(rows), len(columns)), object)
    for (a, b), _ in np.ndenumerate(lines):
        i, j = rows[a], columns[b]
        label = literal(f"{fir.input_labels[j]} to {fir.output_labels[i]}")
        lines[a, b] = ax.plot(t, values[i, j], label=label)
        for time, weight in fir.impulses:
            if weight[i, j]:
                marker, color = "^" if weight[i, j] > 0 else "v", lines[a, b][0].get_color()
                ax.plot([time, time], [0, weight[i, j]], color=color, marker=marker, markevery=[1])
    ax.set(xlabel="Time [s]", ylabel="Kernel [1/s]", title=f"Kernel of {literal(fir.name)}")
    ax.grid(True)
    legend = ax.legend(fontsize="small") if 1 < lines.size <= _LEGEND_ENTRIES else None
    return ct.ControlPlot(lines, np.array([[ax]]), ax.figure, legend=legend)
