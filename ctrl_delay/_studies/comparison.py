"""The exact design beside Padé designs and the limiting cases."""

import html
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from .._analysis.approximation import pade_order
from .._plots import comparison as plots
from .._problem.links import Links
from .._team.design import Delays, Design, Graph, solution_of
from .._team.team import Team, problem_of
from . import candidates
from .candidates import Candidate

_HEADINGS = ("design", "predicted cost", "true cost", "excess", "excess %", "stable", "states")


@dataclass(frozen=True, eq=False, repr=False)
class PadeComparison:
    """The result of `compare_pade`. It prints as a table, and iterates over its rows.

    Attributes
    ----------
    design : Design
    exact, no_communication, instant, centralized : Candidate
    pade : dict of Candidate
        By order.
    """

    design: Design
    exact: Candidate
    pade: dict[int, Candidate]
    no_communication: Candidate
    instant: Candidate
    centralized: Candidate

    def __iter__(self) -> Iterator[Candidate]:
        yield from (self.exact, *self.pade.values())
        yield from (self.no_communication, self.instant, self.centralized)

    def _cells(self) -> list[tuple[str, ...]]:
        return [
            (
                row.name,
                f"{row.predicted_cost:#.8g}",
                f"{row.true_cost:#.8g}",
                f"{row.excess:.2e}",
                f"{100 * row.excess / (row.optimal_cost or 1):#.3g}",
                "yes" if row.stable else "no",
                str(row.nstates),
            )
            for row in self
        ]

    def __repr__(self) -> str:
        rows = [_HEADINGS, *self._cells()]
        first, *widths = (max(map(len, column)) for column in zip(*rows))
        lines = ("  ".join([r[0].ljust(first), *map(str.rjust, r[1:], widths)]) for r in rows)
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def line(cells: tuple[str, ...], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = "".join(line(cells, "td") for cells in self._cells())
        return f"<table><thead>{line(_HEADINGS, 'th')}</thead><tbody>{body}</tbody></table>"

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Plot the excess cost, and the error of the predicted cost, against the Padé order."""
        rows, optimum = list(self.pade.values()), self.exact.true_cost or 1.0
        excess = np.array([row.excess for row in rows]) / optimum
        errors = np.array([row.predicted_cost - row.true_cost for row in rows]) / optimum
        silence = self.no_communication.excess / optimum
        return plots.excess_plot(list(self.pade), excess, errors, silence, ax)

    def _first_link(self) -> tuple[int, int]:
        """A sender and its nearest receiver, or agent 0 twice."""
        orders = (reaction.schedule.members for reaction in solution_of(self.design).reactions)
        sender, receiver = next((order[:2] for order in orders if len(order) > 1), (0, 0))
        return int(sender), int(receiver)

    def _systems(self, kind: str) -> list[Any]:
        return [getattr(row, kind) for row in (self.exact, *self.pade.values())]

    def bode_plot(
        self, inputs: Any = None, outputs: Any = None, omega: Any = None
    ) -> ct.ControlPlot:
        """Overlay the controllers as they run on the real network.

        `inputs` and `outputs` choose measurements and controls by name or index. The default is
        from one sender to itself and to its first receiver.
        """
        agents = [problem_of(self.design.team).agents[i] for i in dict.fromkeys(self._first_link())]
        inputs = agents[0].outputs[0] if inputs is None else inputs
        outputs = [agent.inputs[0] for agent in agents] if outputs is None else outputs
        return plots.overlaid_bode(self._systems("controller"), inputs, outputs, omega)

    def singular_values_plot(
        self, inputs: Any = None, outputs: Any = None, omega: Any = None
    ) -> ct.ControlPlot:
        """Overlay the closed loops' extreme singular values, from the chosen w to the chosen z."""
        return plots.overlaid_gains(self._systems("closed_loop"), inputs, outputs, omega)

    def step_plot(
        self, inputs: Any = None, outputs: Any = None, timepts: Any = None
    ) -> ct.ControlPlot:
        """Overlay the closed loops' responses to a step in w.

        `inputs` and `outputs` choose entries of w and z by name or index. The default is one
        sender's first disturbance, and the three outputs on which the designs differ most.
        """
        if inputs is None:
            noise = problem_of(self.design.team).agents[self._first_link()[0]].noise
            own = noise.w[noise.B1.any(axis=0)]
            inputs = int(own.min()) if len(own) else 0
        return plots.overlaid_steps(self._systems("closed_loop"), inputs, outputs, timepts)


def compare_pade(
    team: Team,
    graph: Graph,
    delay: Delays,
    orders: int | Iterable[int] = (0, 1, 2, 4),
    *,
    reach: int | None = None,
) -> PadeComparison:
    """The exact design beside Padé designs, and those for no, instant and full communication.

    Each has a cost on its own model and one on the real network. The last three treat the agents'
    own dead times exactly.

    Parameters
    ----------
    team, graph, delay, reach
        As in `synthesize`.
    orders : int or list of int
        The Padé orders. Order 0 ignores the delays.

    Returns
    -------
    PadeComparison

    Examples
    --------
    >>> import control as ct, ctrl_delay as cd
    >>> team = cd.Team([ct.ss(0, 1, 1, 0)] * 2, [[2, -1], [-1, 2]], [[1, 0], [0, 1]], 1, 0.1)
    >>> table = cd.compare_pade(team, [[0, 0], [1, 0]], 0.3, orders=(0, 2))
    >>> table.pade[0].excess > table.pade[2].excess > 0
    True
    """
    given = np.ravel(list(orders) if isinstance(orders, Iterable) else orders).tolist()
    rising = sorted(set(map(pade_order, given)))
    design = candidates.continuous_design(team, graph, delay, reach)
    pade = {order: candidates.of_order(design, order) for order in rising}
    count = len(team)
    ring = Links.between(count, np.arange(count), np.roll(np.arange(count), 1))
    return PadeComparison(
        design,
        candidates.exact(design),
        pade,
        candidates.instant("no communication", design, Links.between(count, [], [])),
        candidates.instant("instant", design, solution_of(design).network.links, design.reach),
        candidates.instant("centralized", design, ring),
    )
