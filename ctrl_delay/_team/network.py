"""Who hears whom, and how late."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from .._base.arrays import Array, duration, real_array
from .._numerics.sampling import WHOLE
from .statement import Statement

# Sums of link delays that differ by less than this fraction are one arrival time.
_SAME_ARRIVAL = 1e-12


@dataclass(frozen=True, eq=False)
class Network:
    """`arrival[j, i]` is how long news from agent i takes to reach agent j; inf if it never does.

    It is in seconds, or in samples for a team in discrete time.
    """

    arrival: Array

    def groups(self, i: int) -> tuple[Array, list[list[int]]]:
        """The distinct arrival times from agent i, and whom each reaches; i itself is first."""
        column = self.arrival[:, i]
        (reached,) = np.nonzero(np.isfinite(column))
        order = reached[np.lexsort((reached != i, column[reached]))]
        times, starts = np.unique(column[order], return_index=True)
        return times, [group.tolist() for group in np.split(order, starts[1:])]

    def senders(self, j: int) -> list[int]:
        """The strict ancestors of agent j."""
        return [i for i in np.flatnonzero(np.isfinite(self.arrival[j])).tolist() if i != j]

    @cached_property
    def times(self) -> Array:
        """The distinct arrival times between different agents."""
        between = np.isfinite(self.arrival) & ~np.eye(len(self.arrival), dtype=bool)
        return np.unique(self.arrival[between])


def _positions(graph: nx.Graph, names: list[str]) -> dict[Any, int]:
    """The agent that each node stands for."""
    nodes, count = list(graph), len(names)
    by_name = {name: k for k, name in enumerate(names)}
    named = all(str(node) in by_name for node in nodes)
    if named and (len(nodes) == count or all(isinstance(node, str) for node in nodes)):
        return {node: by_name[str(node)] for node in nodes}
    if len(nodes) == count and all(isinstance(node, Integral) for node in nodes):
        first = min(nodes)
        if first in (0, 1) and max(nodes) == first + count - 1:
            return {node: int(node - first) for node in nodes}
    raise ValueError(
        f"it is ambiguous which agent each node of the graph stands for: the nodes are "
        f"{nodes[:8]}, and the {count} agents are {names[:8]}. Name the agents after the nodes, as "
        f"in Team(..., names=[...]), or give the graph all the nodes 0 to {count - 1}"
    )


def _edges(graph: nx.Graph, names: list[str]) -> list[tuple[int, int, dict[str, Any]]]:
    """(receiver, sender, attributes) for each link."""
    position = _positions(graph, names)
    edges = [(position[v], position[u], data) for u, v, data in graph.edges(data=True) if u != v]
    return edges if graph.is_directed() else edges + [(i, j, data) for j, i, data in edges]


def links_of(graph: Any, names: list[str]) -> Array:
    """`links[j, i]`, true if agent i sends to agent j directly."""
    count = len(names)
    if isinstance(graph, nx.Graph):
        links = np.zeros((count, count), bool)
        for j, i, _ in _edges(graph, names):
            links[j, i] = True
        return links
    if isinstance(graph, str | dict) or graph is None:
        raise TypeError(f"graph must be a matrix or a networkx graph, not {type(graph).__name__}")
    S = np.atleast_2d(real_array(graph, "graph"))
    if S.shape != (count, count):
        raise ValueError(
            f"graph must be {count} by {count}, with graph[i, j] = 1 if agent j sends to agent i, "
            f"but it has shape {S.shape}. For a list of edges, write networkx.DiGraph(edges)"
        )
    np.fill_diagonal(S, 0)
    if not np.isin(S, (0, 1)).all():
        raise ValueError(
            "graph has entries other than 0 and 1, which is ambiguous: they could be weights or "
            "delays. Write graph != 0 for the links, and give delays as the delay argument"
        )
    return S == 1


def in_samples(seconds: Array, dt: Any, name: str) -> Array:
    """Delays as whole numbers of samples; in continuous time, as they are."""
    if not dt:
        return seconds
    period = float(dt)
    steps, finite = np.round(seconds / period), np.isfinite(seconds)
    off = np.abs(seconds[finite] / period - steps[finite]) > WHOLE * np.maximum(steps[finite], 1)
    if off.any():
        value = seconds[finite][off][0]
        below = int(value / period)
        raise ValueError(
            f"{name} of {value:.12g} s is not a whole number of samples of {period:g} s; the "
            f"nearest are {below * period:.12g} s ({below} samples) and "
            f"{(below + 1) * period:.12g} s ({below + 1} samples)"
        )
    return steps


def _attribute_delays(graph: Any, attribute: str, names: list[str]) -> Array:
    if not isinstance(graph, nx.Graph):
        raise TypeError(
            f"the delay {attribute!r} names an edge attribute, which needs a networkx graph; with "
            "a matrix for the graph, give the delay as a number or a matrix"
        )
    delays = np.full((len(names),) * 2, np.inf)
    for j, i, data in _edges(graph, names):
        link = f"the link from {names[i]!r} to {names[j]!r}"
        if attribute not in data:
            raise ValueError(f"{link} has no attribute {attribute!r}; give every edge its delay")
        seconds = duration(data[attribute], f"the delay of {link}", infinite=True)
        delays[j, i] = min(delays[j, i], seconds)
    return delays


def _matrix_delays(delays: Array, links: Array, names: list[str]) -> Array:
    if delays.shape != links.shape:
        raise ValueError(
            f"delay must be a number or a {len(names)} by {len(names)} matrix, with delay[i, j] "
            f"for the link from agent j to agent i, but it has shape {delays.shape}. For several "
            "common delays use cost_sweep"
        )
    for j, i in zip(*np.nonzero(links & ~(delays >= 0))):
        duration(delays[j, i], f"the delay of the link from {names[i]!r} to {names[j]!r}")
    return np.where(links, delays, np.inf)


def _fastest(delays: Array) -> Array:
    """The shortest time along any path, with sums that differ by rounding made equal."""
    where = np.nonzero(np.isfinite(delays))
    graph = scipy.sparse.csr_matrix((delays[where], where), shape=delays.shape)
    arrival = csgraph.dijkstra(graph)
    finite = np.isfinite(arrival)
    times, inverse = np.unique(arrival[finite], return_inverse=True)
    is_new = np.r_[True, np.diff(times) > _SAME_ARRIVAL * times[1:]]
    arrival[finite] = times[is_new][np.cumsum(is_new) - 1][inverse]
    return arrival


def with_common_delay(links: Array, delay: float) -> Network:
    """Every ancestor's news arrives after one `delay`, however long its path."""
    arrival = _fastest(np.where(links, 0.0, np.inf)) + delay
    np.fill_diagonal(arrival, 0)
    return Network(arrival)


def read(team: Statement, graph: Any, delay: Any) -> Network:
    """The `graph` and `delay` arguments of `synthesize`, checked."""
    names = [agent.name for agent in team.agents]
    links = links_of(graph, names)
    if isinstance(delay, str):
        delays = _attribute_delays(graph, delay, names)
    elif (delays := real_array(delay, "delay", finite=False)).size == 1:
        common = np.array([duration(delays, "the delay", infinite=True)])
        return with_common_delay(links, in_samples(common, team.dt, "the delay")[0])
    else:
        delays = _matrix_delays(delays, links, names)
    return Network(_fastest(in_samples(delays, team.dt, "a link's delay")))
