"""A solved team problem, from which the cost and both forms are read."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.arrays import Array
from .._base.threads import one_thread
from . import subteam
from .network import Network
from .reaction import Reaction, stage_members
from .subteam import Members, Subteam
from .team import Team
from .wiring import Signal, Workshop


@dataclass(frozen=True, eq=False)
class Solution:
    """Each agent's optimal reaction on one network."""

    team: Team
    network: Network
    reactions: tuple[Reaction, ...]

    @cached_property
    @one_thread
    def cost(self) -> float:
        return float(sum(reaction.cost for reaction in self.reactions))

    def descendants(self, i: int) -> list[int]:
        """The agents that hear i, in order of arrival; i itself is first."""
        return [j for group in self.reactions[i].groups for j in group]

    @cached_property
    def _stacks(self) -> dict[str, Array]:
        """For each kind, `[j, i]` is where j ends in a vector that stacks the descendants of i."""
        count, found = len(self.team), {}
        for kind, sizes in (("states", self.team.nstates), ("inputs", self.team.ncon)):
            ends, each = np.zeros((count, count), np.int32), np.array(sizes)
            for i in range(count):
                order = self.descendants(i)
                ends[order, i] = np.cumsum(each[order])
            found[kind] = ends
        return found

    def size(self, i: int, kind: str) -> int:
        """The number of `"states"` or `"inputs"` that the descendants of i have."""
        return int(self._stacks[kind][self.reactions[i].groups[-1][-1], i])

    def share(self, i: int, j: int, kind: str) -> slice:
        """Agent j's entries among those."""
        stop = int(self._stacks[kind][j, i])
        return slice(stop - len(getattr(self.team._statement.agents[j], kind)), stop)

    def workshop(self, i: int) -> tuple[Workshop, Signal, Signal]:
        """The maker of agent i's blocks, with its measurement and its input."""
        agent = self.team._statement.agents[i]
        y = Signal(agent.name, "y", range(len(agent.outputs)), agent.outputs)
        u = Signal(agent.name, "u", range(len(agent.inputs)), agent.inputs)
        return Workshop(agent.name, self.team.dt), y, u


class Solver:
    """Solves one team on any number of networks, and each Riccati equation once."""

    def __init__(self, team: Team, executor: Executor | None = None) -> None:
        if not isinstance(team, Team):
            raise TypeError(f"team must be a Team, not {type(team).__name__}")
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError("executor must be a concurrent.futures.Executor")
        self.team, self._executor = team, executor
        self._known: dict[Members, Subteam] = {alone.members: alone for alone in team._alone}

    def solve(self, network: Network, strictly_proper: bool = False) -> Solution:
        if strictly_proper and not self.team.dt:
            strictly_proper = False  # The optimum in continuous time is strictly proper already.
        spread = [network.groups(i) for i in range(len(self.team))]
        members = [stage_members(groups) for _, groups in spread]
        needed = (m for stages in members for m in stages if m not in self._known)
        self._known |= subteam.together(self.team._statement, needed, self._executor)
        reactions = (
            Reaction(self.team, i, times, groups, [self._known[m] for m in stages], strictly_proper)
            for i, ((times, groups), stages) in enumerate(zip(spread, members))
        )
        return Solution(self.team, network, tuple(reactions))
