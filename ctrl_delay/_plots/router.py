"""Right-angled wires on a grid, around blocks and with few bends and crossings."""

import heapq
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

Point = tuple[int, int]
Pin = tuple[Point, Point]

RIGHT, LEFT, UP, DOWN = (1, 0), (-1, 0), (0, 1), (0, -1)

# What a bend and a crossing cost, in steps; and a step beside a block or a wire, one in the frame
# of another block, and one that runs backwards through the middle of the diagram.
_BEND = 4.0
_CROSSING = 6.0
_CROWDED = 0.9
_FRAMED = 3.0
_BACKWARDS = 1.0

# How far above and below the blocks a wire may go.
_MARGIN = 12


class Source(NamedTuple):
    """Where a signal starts, and how far it runs straight before its wires may branch."""

    pin: Pin
    stub: int = 2


def moved(point: Point, heading: Point, steps: int = 1) -> Point:
    return point[0] + steps * heading[0], point[1] + steps * heading[1]


class _Board:
    """The wires laid so far. A pin is a point on a block's edge and the wire's heading there."""

    def __init__(self, blocked: list[Point], framed: list[Point], ends: list[Pin]) -> None:
        self._blocked = set(blocked)
        self._framed = set(framed)
        # The way into a pin is kept for the wire that ends there.
        self._reserved = {moved(*pin, -1) for pin in ends}
        xs, ys = zip(*self._blocked, *(point for point, _ in ends))
        self._low = (0, min(ys) - _MARGIN)
        self._high = (max(xs), max(ys) + _MARGIN)
        self._return_rows = {y for (_, y), heading in ends if heading == LEFT} or {max(ys) + 2}
        self._in_frame: set[object] = set()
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
        if pin[0] in self._framed:
            self._in_frame.add(net)
        return path

    def junctions(self) -> list[Point]:
        return [p for p, nets in self._used.items() if any(len(h) > 2 for h in nets.values())]

    def _others(self, point: Point, net: object) -> set[Point]:
        return {h for other, own in self._used.get(point, {}).items() if other != net for h in own}

    def _step_cost(self, point: Point, heading: Point, net: object) -> float | None:
        """The cost of stepping onto a point, or None where the wire may not go."""
        inside = all(low <= x <= high for low, x, high in zip(self._low, point, self._high))
        if not inside or point in self._blocked or net in self._used.get(point, {}):
            return None
        across = {(heading[1], heading[0]), (-heading[1], -heading[0])}
        if others := self._others(point, net):
            return 1 + _CROSSING if others == across else None
        beside = (moved(point, side) for side in across)
        is_crowded = any(p in self._blocked or p in self._used for p in beside)
        is_framed = point in self._framed and net not in self._in_frame
        is_backwards = heading == LEFT and point[1] not in self._return_rows
        return 1 + _CROWDED * is_crowded + _FRAMED * is_framed + _BACKWARDS * is_backwards

    def connect(self, net: object, pin: Pin) -> list[Point] | None:
        """The cheapest wire from a net to a pin, by A* search, if there is room for one."""
        # The last two steps are straight, to leave room for the arrowhead.
        goal = (moved(*pin, -1), pin[1])
        starts = [
            (0.0 if own == {(-h[0], -h[1])} else _BEND, point, h)
            for point, nets in self._used.items()
            if (own := nets.get(net)) and len(nets) == 1
            if point not in self._blocked and point not in self._reserved
            for h in (RIGHT, LEFT, UP, DOWN)
        ]
        queue = [(cost + _distance(at, pin[0]), cost, h, [at]) for cost, at, h in starts]
        heapq.heapify(queue)
        seen = set()
        while queue:
            _, cost, heading, path = heapq.heappop(queue)
            if (path[-1], heading) in seen:
                continue
            seen.add((path[-1], heading))
            ahead = moved(path[-1], heading)
            if (step := self._step_cost(ahead, heading, net)) is None:
                continue
            if (ahead, heading) == goal:
                self._mark(net, path := [*path, ahead, pin[0]])
                return path
            if ahead in self._reserved:
                continue
            turns = [] if ahead in self._used else [heading[::-1], (-heading[1], -heading[0])]
            for following in (heading, *turns):
                total = cost + step + _BEND * (following != heading)
                estimate = total + _distance(ahead, pin[0])
                heapq.heappush(queue, (estimate, total, following, [*path, ahead]))
        return None


def _distance(a: Point, b: Point) -> int:
    return abs(a[0] - b[0]) + abs(a[1] - b[1])


def route(
    blocked: list[Point],
    framed: list[Point],
    sources: Mapping[Any, Source],
    sinks: Sequence[tuple[Any, Pin]],
) -> tuple[list[list[Point]], list[list[Point]], list[Point]]:
    """Each net's stub, a wire for each sink, and the points where wires fork.

    Wires keep out of the `framed` cells where they can. Level and short wires are laid first. One
    that finds no room is laid first in the next attempt.
    """

    def difficulty(k: int) -> tuple[bool, bool, bool, int]:
        net, (end, heading) = sinks[k]
        start = sources[net].pin[0]
        return start[1] != end[1], end[0] < start[0], heading != LEFT, _distance(start, end)

    order = sorted(range(len(sinks)), key=difficulty)
    for _ in range(4 * len(sinks)):
        board = _Board(blocked, framed, [pin for _, pin in sinks])
        stubs = [board.start(net, *source) for net, source in sources.items()]
        wires: dict[int, list[Point]] = {}
        for k in order:
            if (wire := board.connect(*sinks[k])) is None:
                order.insert(0, order.pop(order.index(k)))
                break
            wires[k] = wire
        else:
            return stubs, [wires[k] for k in range(len(sinks))], board.junctions()
    raise RuntimeError("the picture has no room for a wire")
