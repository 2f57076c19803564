"""The optimal controller of a team."""

from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.caching import Lazy
from .._base.errors import LimitError, warn
from .._core.model import Model
from . import network, youla
from .realization import Agents, Realization
from .solution import Solution, Solver
from .team import Team
from .vetting import paper_realization


class Design(Lazy):
    """The optimal controller for one team, graph and delay; `synthesize` makes it.

    The systems are built when they are first asked for, so the cost of a large team is cheap.
    """

    def __init__(self, solution: Solution, links: Array, strictly_proper: bool) -> None:
        self._solution, self._links, self._strictly_proper = solution, links, strictly_proper

    @property
    def team(self) -> Team:
        """The problem."""
        return self._solution.team

    @property
    def cost(self) -> float:
        """The optimal cost in closed form: the squared H2 norm of the closed loop."""
        return self._solution.cost

    @cached_property
    def cost_without_communication(self) -> float:
        """The cost of separate LQG controllers, which is the limit of a long delay."""
        silent = network.with_common_delay(np.zeros_like(self._links), 0.0)
        return Solver(self.team).solve(silent, self._strictly_proper).cost

    @property
    def arrival_times(self) -> Array:
        """Entry `[i, j]` is the time in seconds for news to get from j to i; inf without a path."""
        return self._solution.network.arrival * float(self.team.dt or 1)

    @cached_property
    def _parameter(self) -> Model:
        return youla.optimal_parameter(self.team, self._solution.reactions)

    @cached_property
    def controller(self) -> Any:
        """From y to u, with `u = K y` as in `control.h2syn`.

        A `DelaySystem` in continuous time, and a `StateSpace` in discrete time.
        """
        return youla.controller(self.team, self._parameter, "controller")

    @cached_property
    def closed_loop(self) -> Any:
        """From w to z, of the same type as `controller`. Its first states are the agents'."""
        return youla.closed_loop(self.team, self._parameter, "closed_loop")

    def realize(self, form: str | None = None) -> Realization:
        """The controller agent by agent, as observer, regulator, FIR and delay blocks.

        Parameters
        ----------
        form : {"paper", "innovation"}, optional
            The paper's form agrees with `controller` to 1e-6 or raises `AccuracyError`; it needs
            continuous time and one common delay. The innovation form always works. The default
            is the paper's where it is accurate, and otherwise the other with a warning.
        """
        if form not in (None, "paper", "innovation"):
            raise ValueError(f'form must be "paper" or "innovation", not {form!r}')
        if form == "paper" or (form is None and not self.team.dt):
            try:
                return paper_realization(self)
            except ValueError as error:
                if form or isinstance(error, LimitError):
                    raise
                warn(f"using the innovation form, because {error}")
        return Realization("innovation", Agents(self._solution, "innovation"), self._solution)

    def _delay_text(self) -> str:
        times = self._solution.network.times * float(self.team.dt or 1)
        if len(times) > 1:
            return f"delays from {times[0]:.6g} to {times[-1]:.6g} s"
        return f"delay {times[0]:.6g} s" if len(times) else "no communication"

    def __repr__(self) -> str:
        return f"<Design: {len(self.team)} agents, {self._delay_text()}, cost {self.cost:.6g}>"

    def __str__(self) -> str:
        silent = self.cost_without_communication
        pairs = int(np.isfinite(self._solution.network.arrival).sum()) - len(self.team)
        return (
            f"Optimal controller for {repr(self.team)[1:-1].replace('Team', 'a team', 1)}\n"
            f"  network: {self._delay_text()}; {pairs} sender-receiver pairs\n"
            f"  cost:    {self.cost:.6g} ({silent:.6g} without communication)"
        )


def require_design(design: Any) -> Design:
    if not isinstance(design, Design):
        raise TypeError(f"design must be a result of cd.synthesize, not {type(design).__name__}")
    return design


def synthesize(
    team: Team,
    graph: Any,
    delay: Any,
    *,
    strictly_proper: bool = False,
    executor: Executor | None = None,
) -> Design:
    """The exactly optimal LQG controller for a team whose messages are delayed.

    Parameters
    ----------
    team : Team
    graph : array_like or networkx graph
        `graph[i, j] = 1` if agent j sends to agent i. In a networkx graph, the edge `(j, i)`
        says the same, so `networkx.to_numpy_array` gives the transpose of this matrix. Nodes are
        the agents' names or numbers. Messages are passed on along any path.
    delay : float, array_like or str
        Seconds, from 0 to inf. A number applies once to each ancestor, however long the path. A
        matrix, with `delay[i, j]` for the link from j to i, or the name of an edge attribute,
        gives each link its own: these add along a path, and the fastest path counts. In discrete
        time every delay is a whole number of samples.
    strictly_proper : bool
        In discrete time, forbid the use of `y[k]` for `u[k]`.
    executor : concurrent.futures.Executor, optional
        Where to solve the independent Riccati equations.

    Examples
    --------
    >>> cart = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    >>> Q = np.kron([[2, -1], [-1, 1]], np.diag([1, 0]))
    >>> team = cd.Team([cart, cart], Q, np.eye(2), QN=1, RN=0.01)
    >>> design = cd.synthesize(team, [[1, 1], [1, 1]], delay=0.2)
    >>> bool(np.isclose(cd.norm(design.closed_loop, 2) ** 2, design.cost))
    True
    """
    solver = Solver(team, executor)
    arrivals = network.read(team._statement, graph, delay)
    solution = solver.solve(arrivals, strictly_proper)
    return Design(solution, network.links_of(graph, team.names), strictly_proper)
