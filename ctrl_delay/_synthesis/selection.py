"""The search for the best subset of links."""

import itertools
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from .._base.arrays import Array
from .._base.progress import progress_bar
from .._problem.links import Links
from .._problem.network import Network, connect, silent
from .schedule import Schedule, schedule
from .solution import Solver, shares

Subset = frozenset[int]

# A gain below this fraction of the last is rounding, and no reason for an exchange.
_NO_SAVING = 1e-12

# Subsets are costed this many at a time, so that their equations are solved in batches.
_AT_ONCE = 256

# Each round of exchanges lowers the cost, and few are ever needed.
_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class SubsetCosts:
    """The optimal cost with any subset of the links on offer.

    A source's share depends only on who hears it and when, so it is solved once for each such case.
    The savings of links that no agent joins add up, so each connected part is costed once.
    """

    solver: Solver
    offered: Links
    delay: float | Array
    reach: int | None
    round_up: bool
    strictly_proper: bool
    executor: Executor | None
    _shares: dict[tuple[int, bytes, bytes], float] = field(default_factory=dict)
    _savings: dict[Subset, float] = field(default_factory=dict)

    @cached_property
    def _silent(self) -> Network:
        return silent(self.solver.problem)

    def network(self, subset: Iterable[int]) -> Network:
        chosen = np.array(sorted(subset), int)
        delay = self.delay[chosen] if isinstance(self.delay, np.ndarray) else self.delay
        return connect(
            self.solver.problem, self.offered.part(chosen), delay, self.reach, self.round_up
        )

    def _sums(self, cases: list[list[tuple[Network, int]]]) -> Array:
        """For each case, the sum of the shares of some sources on their networks."""
        problem = self.solver.problem
        keys = [[(i, *_listeners(network, i)) for network, i in case] for case in cases]
        new: dict[tuple[int, bytes, bytes], Schedule] = {}
        for key, (network, i) in zip(itertools.chain(*keys), itertools.chain(*cases)):
            if key not in self._shares and key not in new:
                new[key] = schedule(problem, network, i, self.strictly_proper)
        costs, _ = shares(
            self.solver.reactions(list(new.values()), self.executor), np.ones(1), self.executor
        )
        self._shares.update(zip(new, costs[:, 0].tolist()))
        return np.array([sum(self._shares[key] for key in own) for own in keys])

    def _connected_parts(self, subset: Subset) -> list[Subset]:
        links = sorted(subset)
        senders = self.offered.senders[links].tolist()
        receivers = self.offered.receivers[links].tolist()
        agents = DisjointSet({*senders, *receivers})
        for ends in zip(senders, receivers):
            agents.merge(*ends)
        parts: dict[int, list[int]] = {}
        for link, sender in zip(links, senders):
            parts.setdefault(agents[sender], []).append(link)
        return list(map(frozenset, parts.values()))

    def _cost(self, parts: list[Subset]) -> None:
        """Note what each part saves. Only a link's senders can save."""
        networks = list(map(self.network, parts))
        senders = [np.unique(network.links.senders).tolist() for network in networks]
        alone = self._sums([[(self._silent, i) for i in own] for own in senders])
        linked = self._sums([[(net, i) for i in own] for net, own in zip(networks, senders)])
        self._savings.update(zip(parts, (alone - linked).tolist()))

    def savings(self, subsets: Iterable[Subset]) -> Array:
        """What each subset saves beside no links at all."""
        found: list[float] = []
        remaining = map(self._connected_parts, subsets)
        while batch := list(itertools.islice(remaining, _AT_ONCE)):
            parts = dict.fromkeys(itertools.chain(*batch))
            if new := [part for part in parts if part not in self._savings]:
                self._cost(new)
            found += [sum(self._savings[part] for part in own) for own in batch]
        return np.array(found, float)

    def others(self, chosen: Subset) -> list[int]:
        return [k for k in range(len(self.offered)) if k not in chosen]

    def best_addition(self, chosen: Subset) -> tuple[Subset, float]:
        options = [chosen | {k} for k in self.others(chosen)]
        savings = self.savings(options)
        return options[int(np.argmax(savings))], float(savings.max())


def _listeners(network: Network, i: int) -> tuple[bytes, bytes]:
    pairs = network.pairs(i)
    return network.receivers[pairs].tobytes(), network.arrival[pairs].tobytes()


def _subsets(offered: int, count: int) -> Iterator[Subset]:
    return map(frozenset, itertools.combinations(range(offered), count))


def exhaustive(costs: SubsetCosts, count: int) -> Subset:
    subsets = list(_subsets(len(costs.offered), count))
    return subsets[int(np.argmax(costs.savings(progress_bar("choices", subsets))))]


def greedy(costs: SubsetCosts, count: int) -> Subset:
    """Add the best link `count` times; then exchange one link for another while that saves."""
    chosen: Subset = frozenset()
    saving = 0.0
    for _ in progress_bar("links", range(count)):
        chosen, saving = costs.best_addition(chosen)
    for _ in range(_ROUNDS):
        before = chosen
        for link in progress_bar("exchanges", sorted(before)):
            exchanged, better = costs.best_addition(chosen - {link})
            if better > saving * (1 + _NO_SAVING):
                chosen, saving = exchanged, better
        if chosen == before:
            break
    return chosen
