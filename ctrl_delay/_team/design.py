"""The optimal controller of a team."""

from concurrent.futures import Executor
from functools import cached_property

import control as ct
import networkx as nx
import numpy as np
import scipy.sparse

from .._base.arrays import Array
from .._base.caching import Lazy
from .._controllers import dense, forms, youla
from .._problem import network
from .._synthesis.cost import TeamCost, team_cost
from .._synthesis.solution import Solution
from .realization import Realization
from .team import Matrix, Team, solver_for

Graph = Matrix | nx.Graph
Delays = float | Matrix | str


class Design(Lazy):
    """The optimal controller for one team, graph and delay; `synthesize` makes it.

    The systems are built when they are first asked for, so the cost of a large team is cheap.

    Examples
    --------
    >>> import control as ct, ctrl_delay as cd
    >>> team = cd.Team([ct.ss(0, 1, 1, 0)] * 2, [[2, -1], [-1, 2]], [[1, 0], [0, 1]], 1, 0.1)
    >>> design = cd.synthesize(team, [[0, 0], [1, 0]], 0.3)
    >>> design.cost < design.cost_without_communication
    True
    """

    def __init__(self, team: Team, solution: Solution, cost: TeamCost) -> None:
        self._team = team
        self._solution = solution
        self._cost = cost

    @property
    def team(self) -> Team:
        """The problem."""
        return self._team

    @property
    def graph(self) -> nx.DiGraph:
        """The direct links between the agents' names. Each edge has its `"delay"` in seconds."""
        links, names = self._solution.network.links, self._solution.problem.names
        delays = np.broadcast_to(self._solution.network.delay, len(links)).tolist()
        graph = nx.DiGraph()
        graph.add_nodes_from(names)
        edges = zip(links.senders.tolist(), links.receivers.tolist(), delays)
        graph.add_edges_from((names[i], names[j], {"delay": delay}) for i, j, delay in edges)
        return graph

    @property
    def delay(self) -> float | scipy.sparse.sparray:
        """The common delay in seconds, or a sparse matrix with that of the link from j to i."""
        delay = self._solution.network.delay
        return (
            self._solution.network.links.matrix(delay) if isinstance(delay, np.ndarray) else delay
        )

    @property
    def reach(self) -> int | None:
        """How many links an innovation travels at most; None if there is no limit."""
        return self._solution.network.reach

    @property
    def round_up(self) -> bool:
        """Whether a message waits for the next tick."""
        return self._solution.network.round_up

    @property
    def strictly_proper(self) -> bool:
        """Whether `u[k]` was forbidden to use `y[k]`."""
        return self._solution.strictly_proper

    @property
    def cost(self) -> float:
        """The optimal cost in closed form: the squared H2 norm of the closed loop.

        It warns if double precision cannot give it to 1e-9.
        """
        return self._cost.checked()

    @cached_property
    def _silent_cost(self) -> TeamCost:
        solver = solver_for(self.team)
        return team_cost(solver.solve(network.silent(solver.problem), self.strictly_proper))

    @property
    def cost_without_communication(self) -> float:
        """The cost of separate LQG controllers, which is the limit of a long delay."""
        return self._silent_cost.checked()

    @property
    def arrival_times(self) -> Array:
        """Entry `[i, j]` is the seconds that a message takes from j to i; inf if j sends i none."""
        return self._solution.network.dense() * self._solution.problem.time.tick

    @cached_property
    def controller(self) -> ct.LTI:
        """From y as it is delivered to the commands u, with `u = K y` as in `control.h2syn`.

        A `DelaySystem` in continuous time, and a `StateSpace` in discrete time.
        """
        parameter = youla.parameter(self._solution, commanded=True)
        return dense.controller(
            self._solution.problem, self._solution.local, parameter, "controller"
        )

    @cached_property
    def closed_loop(self) -> ct.LTI:
        """From w to z, of the same type as `controller`. Its first states are the agents'."""
        parameter = youla.parameter(self._solution, commanded=False)
        return dense.closed_loop(
            self._solution.problem, self._solution.local, parameter, "closed_loop"
        )

    def realize(self, form: forms.FormName | None = None) -> Realization:
        """The controller agent by agent, as observer, regulator, FIR and delay blocks.

        Parameters
        ----------
        form : {"paper", "innovation"}, optional
            The innovation form always works. The paper's applies in continuous time with one
            common delay, no dead time and no bias; it agrees with `controller` to 1e-6 or raises
            `AccuracyError`. The default is the paper's where it applies and is accurate. It warns
            where it applies and is not.

        Returns
        -------
        Realization
        """
        return Realization(forms.choose(self._solution, form))

    def _network_text(self) -> str:
        times = self._solution.network.times * self._solution.problem.time.tick
        reach = f", reach {self.reach}" * (self.reach is not None)
        if len(times) > 1:
            return f"delays from {times[0]:.6g} to {times[-1]:.6g} s{reach}"
        return f"delay {times[0]:.6g} s{reach}" if len(times) else "no communication"

    def __repr__(self) -> str:
        return f"<Design: {len(self.team)} agents, {self._network_text()}, cost {self.cost:.6g}>"

    def __str__(self) -> str:
        pairs = len(self._solution.network.receivers) - len(self.team)
        silent = self.cost_without_communication
        return (
            f"Optimal controller for {repr(self.team)[1:-1].replace('Team', 'a team', 1)}\n"
            f"  network: {self._network_text()}; {pairs} sender-receiver pairs\n"
            f"  cost:    {self.cost:.6g} ({silent:.6g} without communication)"
        )


def solution_of(design: Design) -> Solution:
    """The record inside a design."""
    if not isinstance(design, Design):
        raise TypeError(f"design must be a result of cd.synthesize, not {type(design).__name__}")
    return design._solution


def design_of(team: Team, solution: Solution, executor: Executor | None = None) -> Design:
    return Design(team, solution, team_cost(solution, executor))


def synthesize(
    team: Team,
    graph: Graph,
    delay: Delays,
    *,
    reach: int | None = None,
    round_up: bool = False,
    strictly_proper: bool = False,
    executor: Executor | None = None,
) -> Design:
    """The exactly optimal LQG controller for a team whose messages are delayed.

    Parameters
    ----------
    team : Team
        The agents and their cost.
    graph : array_like, sparse matrix or networkx graph
        `graph[i, j] = 1` if agent j sends to agent i. In a networkx graph, the edge `(j, i)`
        says the same, so `networkx.to_numpy_array` gives the transpose of this matrix. Nodes are
        the agents' names or numbers. Messages are passed on along any path.
    delay : float, array_like, sparse matrix or str
        Seconds, from 0 to inf. A number applies once to each ancestor, however long the path. A
        matrix, with `delay[i, j]` for the link from j to i, or the name of an edge attribute,
        gives each link its own: these add along a path, and the fastest path counts. In discrete
        time every delay is a whole number of samples.
    reach : int, optional
        Only the agents at most this many links away answer an agent's innovation. Each
        controller's size then does not depend on the team's.
    round_up : bool
        In discrete time, let a message wait for the next tick, on each link, where its delay is
        not a whole number of samples.
    strictly_proper : bool
        In discrete time, forbid the use of `y[k]` for `u[k]`.
    executor : concurrent.futures.Executor, optional
        Where to solve the independent equations, which are sent in batches.

    Returns
    -------
    Design

    Examples
    --------
    >>> import control as ct, numpy as np, ctrl_delay as cd
    >>> cart = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    >>> Q = np.kron([[2, -1], [-1, 1]], np.diag([1, 0]))
    >>> team = cd.Team([cart, cart], Q, np.eye(2), QN=1, RN=0.01)
    >>> design = cd.synthesize(team, [[1, 1], [1, 1]], delay=0.2)
    >>> bool(np.isclose(cd.norm(design.closed_loop, 2) ** 2, design.cost))
    True
    """
    solver = solver_for(team)
    links = network.read(solver.problem, graph, delay, reach, round_up)
    return design_of(team, solver.solve(links, strictly_proper, executor), executor)
