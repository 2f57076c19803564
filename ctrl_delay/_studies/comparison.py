"""The exact design beside Padé designs and the limiting cases."""

import html
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from .._analysis.approximation import pade_order
from .._plots import comparison as plots
from .._team.design import Design, synthesize
from .._team.network import with_common_delay
from .._team.team import Team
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
        heard = (r.agent for r in self.design._solution.reactions if len(r.stages[-1].members) > 1)
        order = self.design._solution.descendants(next(heard, 0))
        return order[0], order[:2][-1]

    def _systems(self, kind: str) -> list[Any]:
        return [getattr(row, kind) for row in (self.exact, *self.pade.values())]

    def bode_plot(
        self, inputs: Any = None, outputs: Any = None, omega: Any = None
    ) -> ct.ControlPlot:
        """Overlay the controllers as they run on the real network.

        `inputs` and `outputs` choose measurements and controls by name or index. The default is
        from one sender to itself and to its first receiver.
        """
        agents = [self.design.team._statement.agents[i] for i in dict.fromkeys(self._first_link())]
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
            statement = self.design.team._statement
            own = statement.noise[statement.x[self._first_link()[0]]].indices
            inputs = int(own.min()) if len(own) else 0
        return plots.overlaid_steps(self._systems("closed_loop"), inputs, outputs, timepts)


def compare_pade(team: Team, graph: Any, delay: Any, orders: Any = (0, 1, 2, 4)) -> PadeComparison:
    """The exact design beside Padé designs, and those for no, instant and full communication.

    Each is priced on its own model and on the real network. Order 0 ignores the delay. The other
    arguments are those of `synthesize`.

    Examples
    --------
    >>> table = cd.compare_pade(team, [[0, 0], [1, 0]], 0.3, orders=(0, 2))
    >>> bool(table.pade[0].excess > table.pade[2].excess > 0)
    True
    """
    orders = sorted(
        set(map(pade_order, np.ravel(orders if np.isscalar(orders) else list(orders)).tolist()))
    )
    design = synthesize(team, graph, delay)
    pade = {order: candidates.of_order(design, order) for order in orders}
    everyone = np.zeros((len(team),) * 2)
    nobody = np.where(np.eye(len(team)), 0.0, np.inf)
    linked = with_common_delay(design._links, 0.0).arrival
    return PadeComparison(
        design,
        candidates.exact(design),
        pade,
        candidates.approximate("no communication", design, nobody, 0),
        candidates.approximate("instant", design, linked, 0),
        candidates.approximate("centralized", design, everyone, 0),
    )
