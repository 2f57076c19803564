"""Block diagrams as data. The delay system, the bdsim diagram and the picture all read these."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from .._base import limits
from .._base.arrays import Array
from .._core import algebra
from .._core.model import Model
from .._numerics.sampling import sample_delay
from .._systems.delay_system import as_system
from .._systems.elements import Delay
from .._systems.operands import model_of, state_space
from .statement import prefix

Role = Literal["observer", "regulator", "fir", "delay", "link", "gain", "sum"]


@dataclass(frozen=True)
class Signal:
    """Some entries of a vector that belongs to one agent. A name joins blocks, as a wire does."""

    agent: str
    name: str
    entries: range
    given_labels: tuple[str, ...] = ()

    @property
    def key(self) -> tuple[str, str]:
        return self.agent, self.name

    @property
    def labels(self) -> list[str]:
        if self.given_labels:
            return [self.given_labels[k] for k in self.entries]
        return [prefix(f"{self.agent}_{self.name}[{k}]") for k in self.entries]

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, part: slice) -> "Signal":
        return replace(self, entries=self.entries[part])


def labels_of(signals: Sequence[Signal]) -> list[str]:
    return [label for signal in signals for label in signal.labels]


@dataclass(frozen=True, eq=False)
class Block:
    """A system whose inputs and outputs are the listed signals, end to end.

    A link is the delay on what comes in from another agent.
    """

    name: str
    role: Role
    system: Any
    inputs: tuple[Signal, ...]
    outputs: tuple[Signal, ...]
    depends_on_delay: bool = False


@dataclass(frozen=True)
class Workshop:
    """Makes one agent's signals and blocks, with names that python-control can connect."""

    agent: str
    dt: Any

    def signal(self, name: str, size: int) -> Signal:
        return Signal(self.agent, name, range(size))

    def names(
        self, name: str, inputs: Sequence[Signal], outputs: Sequence[Signal]
    ) -> dict[str, Any]:
        return {
            "name": prefix(f"{self.agent}_{name}"),
            "inputs": labels_of(inputs),
            "outputs": labels_of(outputs),
        }

    def linear(
        self,
        name: str,
        role: Role,
        model: Model,
        inputs: Sequence[Signal],
        outputs: Sequence[Signal],
        *,
        state: Signal | None = None,
        depends_on_delay: bool = False,
    ) -> Block:
        names = self.names(name, inputs, outputs) | ({"states": state.labels} if state else {})
        system = state_space(model, self.dt, **names)
        return Block(name, role, system, tuple(inputs), tuple(outputs), depends_on_delay)

    def sum(
        self, name: str, terms: Sequence[Signal], total: Signal, signs: Sequence[int] = ()
    ) -> Block:
        D = np.kron(signs or [1] * len(terms), np.eye(len(total)))
        return self.linear(name, "sum", Model.static(D), terms, [total])

    def delay(
        self,
        name: str,
        role: Role,
        time: float,
        inputs: Sequence[Signal],
        outputs: Sequence[Signal],
    ) -> Block:
        """A delay of `time` seconds, or samples in discrete time."""
        size = sum(map(len, inputs))
        if self.dt:
            model = sample_delay(int(time), size)
            return self.linear(name, role, model, inputs, outputs, depends_on_delay=True)
        system = Delay(time, size, **self.names(name, inputs, outputs))
        return Block(name, role, system, tuple(inputs), tuple(outputs), True)


def _selection(wanted: Sequence[Signal], available: Sequence[Signal]) -> Array:
    """The matrix that picks the wanted entries from the available ones; zero where absent."""

    def entries(signals: Sequence[Signal]) -> list[tuple[Any, int]]:
        return [(signal.key, k) for signal in signals for k in signal.entries]

    rows, columns = entries(wanted), {entry: k for k, entry in enumerate(entries(available))}
    M = np.zeros((len(rows), len(columns)))
    for row, entry in enumerate(rows):
        if entry in columns:
            M[row, columns[entry]] = 1
    return M


Part = tuple[Model, Sequence[Signal], Sequence[Signal]]


def parts_of(blocks: Sequence[Block]) -> list[Part]:
    return [(model_of(b.system, discrete=True), b.inputs, b.outputs) for b in blocks]


def connected(parts: Sequence[Part], inputs: Sequence[Signal], outputs: Sequence[Signal]) -> Model:
    """Models with their input and output signals, joined into one."""
    fed = [signal for _, taken, _ in parts for signal in taken]
    made = [signal for _, _, given in parts for signal in given]
    limits.DENSE.check(sum(map(len, made)))
    models = algebra.stack([part[0] for part in parts])
    wires = _selection(fed, made), _selection(fed, inputs), _selection(outputs, made)
    return algebra.connect(models, *wires)


def system_of(
    model: Model, dt: Any, name: str, inputs: Sequence[Signal], outputs: Sequence[Signal]
) -> Any:
    return as_system(
        model, dt, name=prefix(name), inputs=labels_of(inputs), outputs=labels_of(outputs)
    )


@dataclass(frozen=True, eq=False)
class Wiring:
    """One agent's controller: from `y` and what its links take in, to `u` and what it sends."""

    blocks: tuple[Block, ...]
    y: Signal
    u: Signal
    sent: tuple[Signal, ...]

    @property
    def links(self) -> list[Block]:
        return [block for block in self.blocks if block.role == "link"]

    @property
    def received(self) -> list[Signal]:
        return [signal for link in self.links for signal in link.inputs]
