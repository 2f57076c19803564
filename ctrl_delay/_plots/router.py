"""Right-angled wires on a grid, around blocks and with few bends and crossings."""

import heapq
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

Point = tuple[int, int]
Pin = tuple[Point, Point]

RIGHT, LEFT, UP, DOWN = (1, 0), (-1, 0), (0, 1), (0, -1)

# What a bend, a crossing and a step beside a block or a wire cost, in steps.
_BEND, _CROSSING, _CROWDED = 4.0, 6.0, 0.9

# How far above and below the blocks a wire may go.
_MARGIN = 12


def moved(point: Point, heading: Point, steps: int = 1) -> Point:
    return point[0] + steps * heading[0], point[1] + steps * heading[1]


class _Board:
    """The wires laid so far. A pin is a point on a block's edge and the wire's heading there."""

    def __init__(self, blocked: Iterable[Point], pins: Iterable[Pin]) -> None:
        self._blocked, ends = set(blocked), list(pins)
        # The way into a pin is kept for the wire that ends there.
        self._reserved = {moved(*pin, -1) for pin in ends}
        xs, ys = zip(*self._blocked, *(point for point, _ in ends))
        self._low, self._high = (0, min(ys) - _MARGIN), (max(xs), max(ys) + _MARGIN)
        # For each point, the nets that pass it and the headings with which they do.
        self._used: dict[Point, dict[object, set[Point]]] = {}

    def _mark(self, net: object, path: list[Point]) -> None:
        for a, b in itertools.pairwise(path):
            for here, there in ((a, b), (b, a)):
                heading = (there[0] - here[0], there[1] - here[1])
                self._used.setdefault(here, {}).setdefault(net, set()).add(heading)

    def start(self, net: object, pin: Pin, length: int) -> list[Point]:
        """The straight stub from which all wires of a net branch."""
        path = [moved(*pin, k) for k in range(length + 1)]
        self._mark(net, path)
        self._reserved.update(path[:-1])
        return path

    def junctions(self) -> list[Point]:
        return [p for p, nets in self._used.items() if any(len(h) > 2 for h in nets.values())]

    def _others(self, point: Point, net: object) -> set[Point]:
        return {h for other, own in self._used.get(point, {}).items() if other != net for h in own}

    def _toll(self, point: Point, heading: Point, net: object) -> float | None:
        """The cost of stepping onto a point, or None where the wire may not go."""
        inside = all(low <= x <= high for low, x, high in zip(self._low, point, self._high))
        if not inside or point in self._blocked or net in self._used.get(point, {}):
            return None
        across = {(heading[1], heading[0]), (-heading[1], -heading[0])}
        if others := self._others(point, net):
            return 1 + _CROSSING if others == across else None
        beside = (moved(point, side) for side in across)
        return 1 + _CROWDED * any(p in self._blocked or p in self._used for p in beside)

    def connect(self, net: object, pins: list[Pin]) -> list[Point] | None:
        """The cheapest wire from a net to one of the pins, if there is room for one."""
        # The last two steps are straight, to leave room for the arrowhead.
        goals = {(moved(point, heading, -1), heading): (point, heading) for point, heading in pins}
        queue = [
            (0.0 if own == {(-h[0], -h[1])} else _BEND, point, h, [point])
            for point, nets in self._used.items()
            if (own := nets.get(net)) and len(nets) == 1
            if point not in self._blocked and point not in self._reserved
            for h in (RIGHT, LEFT, UP, DOWN)
        ]
        heapq.heapify(queue)
        seen = set()
        while queue:
            cost, point, heading, path = heapq.heappop(queue)
            if (point, heading) in seen:
                continue
            seen.add((point, heading))
            ahead = moved(point, heading)
            if (toll := self._toll(ahead, heading, net)) is None:
                continue
            if pin := goals.get((ahead, heading)):
                self._mark(net, path := [*path, ahead, pin[0]])
                return path
            if ahead in self._reserved:
                continue
            turns = [] if ahead in self._used else [heading[::-1], (-heading[1], -heading[0])]
            for following in (heading, *turns):
                price = cost + toll + _BEND * (following != heading)
                heapq.heappush(queue, (price, ahead, following, [*path, ahead]))
        return None


def route(
    blocked: list[Point], sources: Mapping[Any, Pin], sinks: Sequence[tuple[Any, list[Pin]]]
) -> tuple[list[list[Point]], list[list[Point]], list[Point]]:
    """Each net's stub, a wire for each sink to one of its pins, and the points where wires fork.

    Short wires are laid first. One that finds no room is laid first in the next attempt.
    """

    def length(k: int) -> int:
        (x, y), ((to_x, to_y), _) = sources[sinks[k][0]][0], sinks[k][1][0]
        return abs(to_x - x) + abs(to_y - y) + 30 * (to_x < x)

    order = sorted(range(len(sinks)), key=length)
    for _ in range(4 * len(sinks)):
        board = _Board(blocked, (pin for _, pins in sinks for pin in pins))
        stubs = [board.start(net, pin, 2) for net, pin in sources.items()]
        wires: dict[int, list[Point]] = {}
        for k in order:
            if (wire := board.connect(*sinks[k])) is None:
                order.insert(0, order.pop(order.index(k)))
                break
            wires[k] = wire
        else:
            return stubs, [wires[k] for k in range(len(sinks))], board.junctions()
    raise RuntimeError("the picture has no room for a wire")
