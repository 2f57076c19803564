"""The mean paths of a manoeuvre, and their spread."""

from collections.abc import Sequence

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._base import limits
from .._base.arrays import Array, slices
from .._systems.signals import select
from .._team.plan import Plan
from .figures import new_figure
from .text import literal

# A band holds this many standard deviations on either side of the mean.
_BAND = 2

# The legend names no more agents than the colours can tell apart.
_NAMED = 10

# By default, so many of each agent's states and of its inputs get a panel.
_PANELS = 4

Signals = int | str | Sequence[int | str]


def _panels(
    plan: Plan, labels: list[str], sizes: list[int], chosen: Signals | None, letter: str
) -> dict[str, list[tuple[int, int]]]:
    """By title, the agents and rows that share a panel: those with one label, but for the name."""
    owner = np.repeat(np.arange(len(sizes)), sizes)
    default = [row for own in slices(sizes) for row in range(own.start, own.stop)[:_PANELS]]
    panels: dict[str, list[tuple[int, int]]] = {}
    prefixes = [f"{name.replace('.', '_')}_" for name in plan.team.names]
    for row in default if chosen is None else select(chosen, labels):
        title = labels[row].removeprefix(prefixes[owner[row]]) or letter
        panels.setdefault(title, []).append((owner[row], row))
    return panels


def _draw(ax: Axes, time: Array, mean: Array, std: Array, color: str, held: bool) -> Line2D:
    if held:
        mean, std = np.r_[mean, mean[-1]], np.r_[std, std[-1]]
    band = mean - _BAND * std, mean + _BAND * std
    ax.fill_between(time, *band, color=color, alpha=0.2, linewidth=0, step="post" if held else None)
    return ax.plot(time, mean, color=color, drawstyle="steps-post" if held else "default")[0]


def _legend(plan: Plan, shown: set[int], with_reference: bool) -> list[Line2D | Patch]:
    names = plan.team.names
    handles: list[Line2D | Patch] = []
    if len(names) <= _NAMED:
        handles += [Line2D([], [], color=f"C{i}", label=literal(names[i])) for i in sorted(shown)]
    handles.append(Patch(color="grey", alpha=0.3, linewidth=0, label=f"mean ± {_BAND} std"))
    if with_reference:
        handles.append(Line2D([], [], color="grey", linestyle="--", linewidth=1, label="reference"))
    return handles


def plan_plot(
    plan: Plan, states: Signals | None = None, inputs: Signals | None = None
) -> ct.ControlPlot:
    """Plot a plan's mean states and inputs over time, with bands of two standard deviations.

    Parameters
    ----------
    plan : Plan
        A result of `finite_horizon`.
    states, inputs : int, str or list, optional
        Which of the team's signals to show. The default is each agent's first four.

    Returns
    -------
    ControlPlot

    Examples
    --------
    >>> import control as ct, numpy as np, ctrl_delay as cd
    >>> team = cd.Team([ct.ss(0, 1, 1, 0)] * 2, [[1, -1], [-1, 1]], np.eye(2), 0.1, 0.1)
    >>> plot = cd.finite_horizon(team, np.ones((2, 2)), 0.2, 3, initial_state=[0, 2], dt=0.1).plot()
    """
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be a result of cd.finite_horizon, not {type(plan).__name__}")
    x = _panels(plan, plan.state_labels, plan.team.nstates, states, "x")
    u = _panels(plan, plan.input_labels, plan.team.ncon, inputs, "u")
    if not (count := len(x) + len(u)):
        raise ValueError("there is nothing to plot; choose some states or inputs")
    limits.PANELS.check(count)
    figure = new_figure(figsize=(7.5, 0.9 + 1.5 * count))
    axes = figure.subplots(count, sharex=True, squeeze=False)
    lines = np.empty(axes.shape, object)
    reference = plan.reference
    tables = [(plan.states, plan.state_std)] * len(x) + [(plan.inputs, plan.input_std)] * len(u)
    for k, ((title, rows), (mean, std)) in enumerate(zip([*x.items(), *u.items()], tables)):
        ax, held = axes[k, 0], k >= len(x)
        lines[k, 0] = [_draw(ax, plan.time, mean[r], std[r], f"C{i % 10}", held) for i, r in rows]
        for i, row in rows if not held and reference.any() else ():
            ax.plot(plan.time, reference[row], "--", color=f"C{i % 10}", linewidth=1)
        ax.set_ylabel(literal(title))
        ax.grid(True, alpha=0.4)
    axes[-1, 0].set_xlabel("Time [s]")
    figure.suptitle(f"Optimal plan, at an expected cost of {plan.cost:.4g}")
    shown = {i for rows in (*x.values(), *u.values()) for i, _ in rows}
    legend = figure.legend(
        handles=_legend(plan, shown, bool(reference.any())), loc="outside right center"
    )
    return ct.ControlPlot(lines, axes, figure, legend=legend)
