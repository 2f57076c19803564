"""The optimal cost against the delay."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import networkx as nx
import numpy as np
import scipy.sparse

from .._base import limits
from .._base.arrays import Array, duration, real_array
from .._base.progress import progress_bar
from .._base.threads import one_thread
from .._plots.comparison import sweep_plot
from .._team.network import in_samples, links_of, with_common_delay
from .._team.solution import Solver
from .._team.team import Team


@dataclass(frozen=True, eq=False, repr=False)
class CostSweep:
    """The result of `cost_sweep`.

    Attributes
    ----------
    delays : array
    costs : array
        One for each delay. For several graphs, a row for each graph.
    labels : list of str
        The names of the graphs.
    instant_cost : float or array
        The cost at zero delay; for several graphs, one each.
    cost_without_communication : float
    """

    delays: Array
    costs: Array
    labels: list[str]
    instant_cost: Any
    cost_without_communication: float

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Plot the cost against the delay, with both limits marked."""
        curves = zip(self.labels, np.atleast_2d(self.costs), np.atleast_1d(self.instant_cost))
        return sweep_plot(self.delays, list(curves), self.cost_without_communication, ax)

    def __repr__(self) -> str:
        graphs = f" and {len(self.labels)} graphs" * (self.costs.ndim > 1)
        costs = f"costs from {self.costs.min():.6g} to {self.costs.max():.6g}"
        return f"<CostSweep: {len(self.delays)} delays{graphs}; {costs}>"


def _is_graph(value: Any) -> bool:
    return isinstance(value, nx.Graph) or scipy.sparse.issparse(value) or np.ndim(value) == 2


def _several(graph: Any) -> dict[str, Any] | None:
    """The graphs by name, unless this is just one."""
    if isinstance(graph, Mapping):
        if not graph:
            raise ValueError("the dict of graphs is empty")
        return {str(name): each for name, each in graph.items()}
    is_list = isinstance(graph, list | tuple) or (isinstance(graph, np.ndarray) and graph.ndim == 3)
    if is_list and len(graph) and all(map(_is_graph, graph)):
        return {f"graph {k}": each for k, each in enumerate(graph)}
    return None


@one_thread
def _costs(solver: Solver, links: Array, delays: Array, strictly_proper: bool) -> Array:
    """The cost at each delay, and last at none."""
    instant = solver.solve(with_common_delay(links, 0.0), strictly_proper).cost
    reactions = solver.solve(with_common_delay(links, 1.0), strictly_proper).reactions
    late, total = delays[delays > 0], 0.0
    for reaction in progress_bar("cost sweep", reactions if len(late) else ()):
        times = np.stack([np.zeros(len(late)), late])[: len(reaction.times)]
        total = total + replace(reaction, times=times).cost
    costs = np.full(len(delays) + 1, instant)
    costs[:-1][delays > 0] = total
    return costs


def cost_sweep(
    team: Team,
    graph: Any,
    delays: Any,
    *,
    strictly_proper: bool = False,
    executor: Executor | None = None,
) -> CostSweep:
    """The optimal cost for each of many common delays. Each Riccati equation is solved once.

    `graph` may also be a list of graphs, or a dict of them by name. The other arguments are those
    of `synthesize`.

    Examples
    --------
    >>> graphs = {"one way": [[0, 0], [1, 0]], "both ways": [[0, 1], [1, 0]]}
    >>> cd.cost_sweep(team, graphs, np.linspace(0, 3, 31)).costs.shape
    (2, 31)
    """
    solver = Solver(team, executor)
    seconds = np.atleast_1d(real_array(delays, "delays", finite=False).squeeze())
    if seconds.ndim != 1 or not len(seconds):
        raise ValueError(f"delays must be a vector of common delays, not of shape {seconds.shape}")
    duration(seconds.min(), "a delay", infinite=True)
    limits.STORED.check(8 * len(seconds) * max(team.nstates) ** 2)
    steps, several = in_samples(seconds, team.dt, "a delay"), _several(graph)
    graphs = several or {"optimal": graph}
    table = np.array(
        [_costs(solver, links_of(g, team.names), steps, strictly_proper) for g in graphs.values()]
    )
    silent = solver.solve(with_common_delay(np.zeros((len(team),) * 2), 0.0), strictly_proper)
    costs, instant = (
        (table[:, :-1], table[:, -1]) if several else (table[0, :-1], float(table[0, -1]))
    )
    return CostSweep(seconds, costs, list(graphs), instant, silent.cost)
