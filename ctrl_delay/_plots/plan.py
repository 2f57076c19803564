"""The mean paths of a manoeuvre, and their spread."""

from collections.abc import Sequence

import control as ct
import numpy as np

from .._team.plan import Plan, manoeuvre_of
from .bands import Band, band_plot, chosen_signals

# A band holds this many standard deviations on either side of the mean.
_WIDTH = 2


def plan_plot(
    plan: Plan,
    agents: str | Sequence[str] | None = None,
    signals: str | Sequence[str] | None = None,
) -> ct.ControlPlot:
    """Plot a plan's mean states and inputs over time, with bands of two standard deviations.

    Parameters
    ----------
    plan : Plan
        A result of `finite_horizon`.
    agents, signals : str or list of str, optional
        What to show, as in `MonteCarlo.plot`.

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
    # The last input is held until the horizon.
    held = [np.pad(table, ((0, 0), (0, 1)), "edge") for table in (plan.inputs, plan.input_std)]
    tables = {"states": [plan.states, plan.state_std], "inputs": held}
    reference = plan.reference
    bands = []
    for agent, name, kind, row in chosen_signals(manoeuvre_of(plan).problem, agents, signals):
        mean, std = (table[row] for table in tables[kind])
        path = reference[row] if kind == "states" and reference.any() else None
        bands.append(Band(agent, name, mean - _WIDTH * std, mean, mean + _WIDTH * std, path))
    return band_plot(
        plan.time, bands, f"The plan's mean, and {_WIDTH} standard deviations about it"
    )
