"""A team problem as clean arrays, whichever way the user wrote it."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array, slices
from .weights import Sparse


@dataclass(frozen=True, eq=False)
class Agent:
    """`x' = A x + B u` and `y = C x`, with the names of the agent and its signals."""

    name: str
    A: Array
    B: Array
    C: Array
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Statement:
    """The agents, `z = cost @ [x; u]`, and `noise @ w`, which adds to `[x'; y]`.

    `weight` is `cost' cost` as the user gave it, without the rounding of a square root.
    """

    agents: tuple[Agent, ...]
    dt: Any
    weight: Sparse
    cost: Sparse
    noise: Sparse
    z_labels: tuple[str, ...]
    w_labels: tuple[str, ...]

    @cached_property
    def x(self) -> list[slice]:
        """Each agent's entries of the team's state; `u` and `y` are alike."""
        return slices(len(a.states) for a in self.agents)

    @cached_property
    def u(self) -> list[slice]:
        return slices(len(a.inputs) for a in self.agents)

    @cached_property
    def y(self) -> list[slice]:
        return slices(len(a.outputs) for a in self.agents)

    @property
    def nstates(self) -> int:
        return self.x[-1].stop

    @property
    def discrete(self) -> bool:
        return bool(self.dt)

    def labels(self, kind: str) -> list[str]:
        """The names of all `"states"`, `"inputs"` or `"outputs"`."""
        return [label for agent in self.agents for label in getattr(agent, kind)]


def owners(sizes: Iterable[int]) -> Array:
    """For each entry of a stacked vector, the agent that it belongs to."""
    sizes = list(sizes)
    return np.repeat(np.arange(len(sizes)), sizes)


def listing(names: Iterable[str]) -> str:
    """Some agents, for a message."""
    quoted = [repr(name) for name in dict.fromkeys(names)]
    if len(quoted) == 1:
        return f"agent {quoted[0]}"
    if len(quoted) > 6:
        return f"agents {', '.join(quoted[:5])} and {len(quoted) - 5} more"
    return f"agents {', '.join(quoted[:-1])} and {quoted[-1]}"


def prefix(name: str) -> str:
    """A name as python-control accepts it in a system or a signal, where a dot is reserved."""
    return name.replace(".", "_")


def agent_names(given: Any, own: Sequence[str | None]) -> list[str]:
    """The names that the user gave, or else the systems' own where they are not generic."""
    if given is not None:
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise TypeError("names must be a list with a name for each agent")
        if isinstance(given, np.ndarray):
            # A MATLAB cell array holds arrays, and a character array pads with blanks.
            given = [str(np.squeeze(name)).rstrip() for name in given.ravel()]
        names = [str(name) for name in given]
        if len(names) != len(own) or len(set(map(prefix, names)) - {""}) != len(own):
            raise ValueError(f"names must hold {len(own)} different names, one for each agent")
        return names
    # python-control marks a derived system with a suffix such as "$sampled".
    stems = [re.sub(r"^sys\[\d+\]|(\$[a-z]+ed|\$copy)+$", "", name or "") for name in own]
    names = [stem or f"agent{k}" for k, stem in enumerate(stems)]
    counts = Counter(names)
    names = [f"{name}{k}" if counts[name] > 1 else name for k, name in enumerate(names)]
    return names if len(set(names)) == len(names) else [f"{n}_{k}" for k, n in enumerate(names)]


def signal_names(
    names: Sequence[str], letter: str, labels: Sequence[Sequence[str]]
) -> list[tuple[str, ...]]:
    """Each agent's labels, with its name in front of those that are generic or not unique."""
    counts = Counter(label for own in labels for label in own)

    def unique(name: str, k: int, label: str) -> str:
        if re.fullmatch(r"[xuy]\[\d+\]", label):
            return f"{prefix(name)}_{letter}[{k}]"
        return f"{prefix(name)}_{label}" if counts[label] > 1 else label

    return [
        tuple(unique(name, k, label) for k, label in enumerate(own))
        for name, own in zip(names, labels)
    ]


def make_agents(
    names: Sequence[str],
    matrices: Sequence[tuple[Array, Array, Array]],
    labels: Sequence[Sequence[Sequence[str]]],
) -> tuple[Agent, ...]:
    """Agents from their `(A, B, C)` and their labels of states, inputs and outputs."""
    named = [signal_names(names, letter, kind) for letter, kind in zip("xuy", zip(*labels))]
    agents = tuple(Agent(name, *ABC, *own) for name, ABC, own in zip(names, matrices, zip(*named)))
    for agent in agents:
        for kind in ("states", "inputs", "outputs"):
            if not getattr(agent, kind):
                raise ValueError(
                    f"agent {agent.name!r} has no {kind}; every agent needs at least one state, "
                    "one input and one measurement"
                )
    return agents
