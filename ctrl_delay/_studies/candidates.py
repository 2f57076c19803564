"""Designs that ignore or approximate the delays, and what they achieve behind the real ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._analysis.approximation import pade_order
from .._base.arrays import Array, indices
from .._base.caching import Lazy
from .._base.progress import progress_bar
from .._base.threads import one_thread
from .._core import algebra
from .._core.model import Model
from .._team import youla
from .._team.design import Design, synthesize
from .._team.reaction import estimation_cost
from .._team.team import Team
from .pade_filter import PadeFilter, Subproblem, spoilt

# A true cost may come out this fraction below the optimum by rounding, and then is the optimum.
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class Candidate(Lazy):
    """A controller beside the optimum. Its systems are built when they are first asked for.

    Attributes
    ----------
    name : str
    predicted_cost : float
        The cost on the model that it was designed for.
    true_cost : float
        The cost on the real network: behind the real delays, and with only the real links.
    optimal_cost : float
    nstates : int
        The states of `controller`, apart from its delays and FIR blocks.
    """

    name: str
    predicted_cost: float
    true_cost: float
    optimal_cost: float
    nstates: int
    _team: Team
    _parameter: Callable[[bool], Model]

    @property
    def excess(self) -> float:
        """The true cost less the optimal one."""
        return self.true_cost - self.optimal_cost

    @property
    def stable(self) -> bool:
        """Whether the loop is stable on the real network."""
        return bool(np.isfinite(self.true_cost))

    @cached_property
    def controller(self) -> Any:
        """From y to u as it runs on the real network, where it has the true cost."""
        return youla.controller(self._team, self._parameter(True), self.name)

    @cached_property
    def nominal_controller(self) -> Any:
        """From y to u as designed, with the predicted cost; a `StateSpace` unless it is exact."""
        system = youla.controller(self._team, self._parameter(False), self.name)
        return system if system._model.channels else system.to_ss()

    @cached_property
    def closed_loop(self) -> Any:
        """From w to z on the real network."""
        return youla.closed_loop(self._team, self._parameter(True), self.name)

    def __repr__(self) -> str:
        costs = f"predicts {self.predicted_cost:.8g}, costs {self.true_cost:.8g}"
        return f"<Candidate {self.name}: {costs}; the optimum is {self.optimal_cost:.8g}>"


def _parameter(team: Team, filters: list[PadeFilter], arrival: Array, real: bool) -> Model:
    """The map from e to v, behind the real links or the approximants."""
    shape, statement = (sum(team.ncon), sum(team.nmeas)), team._statement
    parts = [(Model.static(np.zeros(shape)), np.arange(shape[0]), np.arange(shape[1]))]
    for own in filters:
        members, links = own.subproblem.members, own.subproblem.approximants
        if real:
            times, cut = own.subproblem.for_inputs(arrival[members, own.agent]), np.zeros((1, 1))
            links = algebra.stack(
                [Model.delay(t, 1) if t < np.inf else Model.static(cut) for t in times]
            )
        rows, columns = indices(statement.u[j] for j in members), indices([statement.y[own.agent]])
        parts.append((algebra.product(links, own.model), rows, columns))
    return algebra.placed(parts, shape)


@one_thread
def approximate(name: str, design: Design, assumed: Array, order: int) -> Candidate:
    """The design of one Padé order for the `assumed` arrival times, on the design's network."""
    team, arrival = design.team, design._solution.network.arrival
    if team.dt:
        raise ValueError(
            "Padé designs are for continuous time; in discrete time the exact controller is a "
            "plain StateSpace already"
        )
    subproblems: dict[Any, Subproblem] = {}
    filters, predicted, true = [], 0.0, 0.0
    for i in progress_bar(name, range(len(team))):
        members = tuple(np.flatnonzero(np.isfinite(assumed[:, i])).tolist())
        key = members, tuple(assumed[members, i] * bool(order))
        own = PadeFilter(subproblems.setdefault(key, Subproblem(team, *key, order)), i)
        predicted += estimation_cost(team, i) + own.predicted_cost
        true += estimation_cost(team, i) + own.true_cost(arrival[members, i])
        # An agent that nobody hears has nothing to add to its own regulator.
        filters += [own] * (len(members) > 1)
    if true < design.cost * (1 - _ROUNDING):
        raise spoilt(order)
    true = max(true, design.cost)
    nstates = sum(team.nstates) + sum(own.model.nstates for own in filters)
    parameter = partial(_parameter, team, filters, arrival)
    return Candidate(name, predicted, true, design.cost, nstates, team, parameter)


def _optimal_parameter(design: Design, real: bool) -> Model:
    return design._parameter


def exact(design: Design) -> Candidate:
    """The optimum itself."""
    tails = {reaction.stages[-1] for reaction in design._solution.reactions}
    nstates = sum(design.team.nstates) + sum(len(tail.x) for tail in tails if len(tail.members) > 1)
    parameter = partial(_optimal_parameter, design)
    return Candidate(
        "exact", design.cost, design.cost, design.cost, nstates, design.team, parameter
    )


def of_order(design: Design, order: Any) -> Candidate:
    order = pade_order(order)
    return approximate(f"Padé {order}", design, design._solution.network.arrival, order)


def pade_design(team: Team, graph: Any, delay: Any, order: int) -> Candidate:
    """The H2 design for a plant whose delays are replaced by Padé approximants.

    Each agent solves an ordinary H2 problem, with the (order, order) approximant in front of its
    descendants' inputs. Order 0 ignores the delay. The other arguments are those of `synthesize`.

    Examples
    --------
    >>> rough = cd.pade_design(team, [[0, 0], [1, 0]], 0.3, order=1)
    >>> bool(rough.true_cost > design.cost)
    True
    """
    return of_order(synthesize(team, graph, delay), order)
