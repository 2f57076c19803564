"""The problem: agents with separate dynamics and one shared cost."""

from typing import Any, Self

import control as ct
import numpy as np

from .._base import limits, linalg
from .._base.progress import progress_bar
from .._base.threads import one_thread
from . import from_plant, from_weights, subteam
from .statement import Statement, prefix


class Team:
    """Agents with separate dynamics and noise, and one shared quadratic cost.

    Agent i is `x' = A x + B u + G w`, `y = C x + v`. The cost is the stationary mean of
    `x'Qx + 2 x'Nu + u'Ru`, where x and u stack all agents in order.

    Parameters
    ----------
    agents : list of StateSpace or TransferFunction
        Strictly proper, from u to y, all in continuous time or all with one sampling period.
    Q, R, N : array_like
        The weights for the whole team, as in `control.lqr`.
    QN, RN, G, NN : array_like, or a list with one for each agent
        The intensities of w and v, where w enters, and their cross intensity, as in
        `control.lqe`. As there, w enters with the input (`G = B`) unless `G` is given.
    names : list of str, optional
        The agents' names. The default is the systems' own.
    cost_on : {"states", "outputs"}, optional
        With `"outputs"`, Q and N weight `C x` in place of x. That is the default if an agent is a
        transfer function.

    Raises
    ------
    AssumptionError
        If no optimal controller exists. The message names the agent, the cause and the remedy.

    Examples
    --------
    >>> cart = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    >>> Q = np.kron([[2, -1], [-1, 1]], np.diag([1, 0]))
    >>> cd.Team([cart, cart], Q, np.eye(2), QN=1, RN=0.01, names=["lead", "follow"])
    <Team of 2: lead, follow; 4 states, 2 inputs, 2 measurements>
    """

    def __init__(
        self,
        agents: Any,
        Q: Any,
        R: Any,
        QN: Any,
        RN: Any,
        *,
        N: Any = None,
        G: Any = None,
        NN: Any = None,
        names: Any = None,
        cost_on: str | None = None,
    ) -> None:
        self._adopt(from_weights.read(agents, Q, R, QN, RN, N, G, NN, names, cost_on))

    @classmethod
    def from_plant(cls, P: Any, nstates: Any, ncon: Any, nmeas: Any, *, names: Any = None) -> Self:
        """A team from a four-block plant, as in `control.h2syn`.

        Parameters
        ----------
        P : StateSpace
            From `[w; u]` to `[z; y]`, with x, u and y in agent order. A, B2 and C2 are block
            diagonal, no disturbance reaches two agents, and D11 and D22 are zero.
        nstates, ncon, nmeas : list of int
            Each agent's number of states, controls and measurements.
        names : list of str, optional
        """
        return cls.__new__(cls)._adopt(from_plant.read(P, nstates, ncon, nmeas, names))

    @one_thread
    def _adopt(self, statement: Statement) -> Self:
        subteam.require_input_weight(statement)
        self._statement = statement
        self._alone: list[subteam.Subteam] = []
        self._filters: list[subteam.Kalman] = []
        for i in progress_bar("agents", range(len(statement.agents))):
            self._alone.append(subteam.alone(statement, i))
            self._filters.append(subteam.kalman(statement, i))
        return self

    @property
    def names(self) -> list[str]:
        """The agents' names."""
        return [agent.name for agent in self._statement.agents]

    @property
    def agents(self) -> list[ct.StateSpace]:
        """Each agent from u to y, with the signal names that the results use."""
        return [
            ct.StateSpace(
                a.A.copy(),
                a.B.copy(),
                a.C.copy(),
                np.zeros((len(a.outputs), len(a.inputs))),
                self.dt,
                name=prefix(a.name),
                states=list(a.states),
                inputs=list(a.inputs),
                outputs=list(a.outputs),
            )
            for a in self._statement.agents
        ]

    @property
    def nstates(self) -> list[int]:
        """Each agent's number of states."""
        return [len(agent.states) for agent in self._statement.agents]

    @property
    def ncon(self) -> list[int]:
        """Each agent's number of controls."""
        return [len(agent.inputs) for agent in self._statement.agents]

    @property
    def nmeas(self) -> list[int]:
        """Each agent's number of measurements."""
        return [len(agent.outputs) for agent in self._statement.agents]

    @property
    def dt(self) -> Any:
        """The sampling period, or 0 in continuous time."""
        return self._statement.dt

    @property
    def plant(self) -> ct.StateSpace:
        """The four-block plant from `[w; u]` to `[z; y]`, where w is unit white noise.

        Unless the team came from a plant, w holds each agent's process noise and then its sensor
        noise, and z has an entry for each weighted state (or output) and each input.
        """
        team, n = self._statement, self._statement.nstates
        limits.DENSE.check(n)
        A, B2, C2 = (linalg.block_diag([getattr(a, M) for a in team.agents]) for M in "ABC")
        cost, noise = team.cost.toarray(), team.noise.toarray()
        D11, D22 = np.zeros((len(cost), noise.shape[1])), np.zeros((len(C2), B2.shape[1]))
        return ct.StateSpace(
            A,
            np.hstack([noise[:n], B2]),
            np.vstack([cost[:, :n], C2]),
            np.block([[D11, cost[:, n:]], [noise[n:], D22]]),
            team.dt,
            name="plant",
            states=team.labels("states"),
            inputs=[*team.w_labels, *team.labels("inputs")],
            outputs=[*team.z_labels, *team.labels("outputs")],
        )

    def __len__(self) -> int:
        return len(self._statement.agents)

    def __repr__(self) -> str:
        names = self.names if len(self) <= 6 else [*self.names[:3], "...", self.names[-1]]
        sizes = (
            f"{sum(self.nstates)} states, {sum(self.ncon)} inputs, {sum(self.nmeas)} measurements"
        )
        clock = f"; dt = {self.dt}" if self.dt else ""
        return f"<Team of {len(self)}: {', '.join(names)}; {sizes}{clock}>"
