"""The controller agent by agent, as blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base import limits
from .._base.arrays import Array
from .._base.caching import Lazy
from .._base.threads import one_thread
from .._core.model import Model
from .._systems.callers import namesake
from . import innovation_form, paper_form, youla
from .solution import Solution
from .wiring import Signal, Wiring, Workshop, connected, labels_of, parts_of, system_of

_WIRERS: dict[str, Callable[[Solution, int], Wiring]] = {
    "paper": paper_form.wire,
    "innovation": innovation_form.wire,
}

_NAMED_BLOCKS = ("observer", "regulator", "Pi_u", "Pi_b", "FIR", "hold")


@dataclass(frozen=True)
class Message:
    """What one agent sends to another.

    Attributes
    ----------
    sender, receiver : str
    delay : float
        The time that it takes, in seconds.
    signals : tuple of str
        The names of its entries, among the outputs of the sender's controller.
    """

    sender: str
    receiver: str
    delay: float
    signals: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class AgentController:
    """One agent's controller. Blocks are joined where their signal names agree.

    Attributes
    ----------
    name, form : str
    observer, regulator : StateSpace
    pi_u, pi_b : FIR or None
        The paper's FIR blocks; None in the innovation form.
    fir, hold : FIR, Delay or None
        The innovation form's FIR block, and the delay on the agent's own share of v; None in the
        paper's form. In discrete time these and the links are `StateSpace` shift registers.
    delays : dict
        The `Delay` on what comes in from each strict ancestor, by that agent's name.
    blocks : dict
        Every block by name, the sums included.
    sends, receives : tuple of Message
    """

    name: str
    form: str
    observer: Any
    regulator: Any
    pi_u: Any
    pi_b: Any
    fir: Any
    hold: Any
    delays: dict[str, Any]
    blocks: dict[str, Any]
    sends: tuple[Message, ...]
    receives: tuple[Message, ...]
    _wiring: Wiring
    _origin: tuple[Solution, str, int]

    def __reduce__(self) -> tuple[Any, ...]:
        return _agent_controller, self._origin

    def _joined(self, with_links: bool) -> Any:
        wiring = self._wiring
        blocks = [block for block in wiring.blocks if with_links or block.role != "link"]
        arrived = [signal for link in wiring.links for signal in link.outputs]
        inputs = [wiring.y, *(wiring.received if with_links else arrived)]
        outputs = [wiring.u, *wiring.sent]
        model = connected(parts_of(blocks), inputs, outputs)
        return system_of(model, self.observer.dt, f"{self.name}_controller", inputs, outputs)

    @cached_property
    def controller(self) -> Any:
        """From y and the messages as they were sent, to u and the messages that it sends."""
        return self._joined(with_links=True)

    @cached_property
    def onboard(self) -> Any:
        """As `controller`, from the messages as they arrive: the part to sample and deploy."""
        return self._joined(with_links=False)

    plot = namesake("agent_plot")

    def __repr__(self) -> str:
        links = f"hears {len(self.receives)}, tells {len(self.sends)}"
        return f"<AgentController {self.name}: {self.form} form; {links}>"

    def __str__(self) -> str:
        lines = [f"Controller of {self.name}, {self.form} form"]
        for block in self._wiring.blocks:
            inputs, outputs = (
                ", ".join(map(self._shown, s)) for s in (block.inputs, block.outputs)
            )
            lines.append(f"  {block.name} ({type(block.system).__name__}): {inputs} -> {outputs}")
        return "\n".join(lines)

    def _shown(self, signal: Signal) -> str:
        return signal.name if signal.agent == self.name else f"{signal.name} of {signal.agent}"


def _messages(solution: Solution, form: str, pairs: list[tuple[int, int]]) -> tuple[Message, ...]:
    names, period = solution.team.names, float(solution.team.dt or 1)
    content = paper_form.message if form == "paper" else innovation_form.message
    return tuple(
        Message(
            names[k],
            names[j],
            float(solution.network.arrival[j, k] * period),
            tuple(labels_of(content(solution, k, j))),
        )
        for k, j in pairs
    )


@one_thread
def _agent_controller(solution: Solution, form: str, i: int) -> AgentController:
    wiring = _WIRERS[form](solution, i)
    blocks = {block.name: block.system for block in wiring.blocks}
    named = {name.lower(): blocks.get(name) for name in _NAMED_BLOCKS}
    return AgentController(
        name=solution.team.names[i],
        form=form,
        delays={link.inputs[0].agent: link.system for link in wiring.links},
        blocks=blocks,
        sends=_messages(solution, form, [(i, j) for j in solution.descendants(i)[1:]]),
        receives=_messages(solution, form, [(k, i) for k in solution.network.senders(i)]),
        _wiring=wiring,
        _origin=(solution, form, i),
        **named,
    )


class Agents(Sequence[AgentController]):
    """The agents' controllers by position or by name. Each is built when it is first asked for."""

    def __init__(self, solution: Solution, form: str) -> None:
        self._solution, self._form = solution, form
        self._built: dict[int, AgentController] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Agents, (self._solution, self._form)

    def __len__(self) -> int:
        return len(self._solution.team)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return [self[i] for i in range(len(self))[key]]
        names = self._solution.team.names
        if isinstance(key, str) and key not in names:
            raise KeyError(f"there is no agent named {key!r}; the names are {names}")
        i = names.index(key) if isinstance(key, str) else range(len(self))[key]
        if i not in self._built:
            self._built[i] = _agent_controller(self._solution, self._form, i)
        return self._built[i]

    def __iter__(self) -> Iterator[AgentController]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        return f"<controllers of {len(self)} agents, {self._form} form>"


def dense_size(solution: Solution, form: str) -> int:
    """About how many states and channels the wired controller has."""
    nstates, ncon = np.array(solution.team.nstates), np.array(solution.team.ncon)
    heard = np.isfinite(solution.network.arrival).sum(axis=1)
    return int(heard @ ((2 if form == "paper" else 1) * (nstates + ncon)))


def _retimed(wiring: Wiring, dt: Any, times: dict[str, float]) -> list[Any]:
    """The blocks, with each link taking the time given for its sender; inf cuts it."""
    shop = Workshop(wiring.y.agent, dt)
    links = [(link, times[link.inputs[0].agent]) for link in wiring.links]
    return [block for block in wiring.blocks if block.role != "link"] + [
        shop.delay(link.name, "link", time, link.inputs, link.outputs)
        for link, time in links
        if np.isfinite(time)
    ]


def _joined(real: "Realization", arrival: Array, inputs: list[Signal], skipped: set[str]) -> Model:
    """From one signal of each agent to u, with messages arriving at the given times."""
    team, parts = real._solution.team, []
    limits.DENSE.check(dense_size(real._solution, real.form))
    wirings = [agent._wiring for agent in real.agents]
    for wiring, signal, times in zip(wirings, inputs, arrival):
        blocks = _retimed(wiring, team.dt, dict(zip(team.names, times)))
        blocks = [block for block in blocks if block.name not in skipped]
        ends = [signal, *wiring.received], [wiring.u, *wiring.sent]
        parts.append((connected(parts_of(blocks), *ends), *ends))
    return connected(parts, inputs, [wiring.u for wiring in wirings])


def wired_parameter(real: "Realization", arrival: Array) -> Model:
    """The innovation form without its observers: the map from e to v."""
    team = real._solution.team
    e = [Signal(name, "e", range(size)) for name, size in zip(team.names, team.nmeas)]
    return _joined(real, arrival, e, {"observer", "innovation"})


@dataclass(frozen=True, eq=False, repr=False)
class Realization(Lazy):
    """The controller as each agent's blocks; `Design.realize` makes it.

    Attributes
    ----------
    form : {"paper", "innovation"}
    agents : sequence of AgentController
        By position or by name.
    """

    form: str
    agents: Agents
    _solution: Solution
    _check: Callable[[Any], None] | None = None

    @cached_property
    def controller(self) -> Any:
        """The system from y to u, wired from the agents' blocks."""
        solution, team = self._solution, self._solution.team
        _, y, u = (list(each) for each in zip(*map(solution.workshop, range(len(team)))))
        model = _joined(self, solution.network.arrival, y, set())
        if self.form == "innovation":
            model = replace(model, cancelled=youla.cancelled_modes(team, solution.reactions))
        system = system_of(model.balanced, team.dt, f"{self.form}_form", y, u)
        if self._check:
            self._check(system)
        return system

    plot = namesake("network_plot")

    def __repr__(self) -> str:
        return f"<Realization: {self.form} form, {len(self.agents)} agents>"
