"""Where the parts of an agent's picture go: a column by their kind, and a row by their signal."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from .._controllers.wiring import Signal
from .agent_parts import Diagram, Part
from .router import DOWN, LEFT, RIGHT, UP, Pin, Point, moved

# The distance between rows of blocks, and between rows of selections.
_ROW = 5
_NARROW_ROW = 4

# Half the width and height of each kind of part. A sum is a disc, unless it has many inputs.
_DISC = (1, 1)
_USUAL = (5, 2)
_HALF = {
    "observer": (5, 3),
    "selection": (3, 1),
    "total": (2, 2),
    "EL": (2, 2),
    "B2": (2, 2),
    "B_xi": (3, 2),
    "D_xi": (3, 2),
    "F": (3, 2),
    "xi": (6, 2),
    "regulator": (3, 2),
    "advance": (3, 2),
    "link": (4, 2),
    "Pi_u": (4, 2),
    "Pi_b": (4, 2),
}

# From left to right: the kinds in a column, and the room before it for names and branches.
_PAPER_COLUMNS = (
    (("link",), 4),
    (("total", "r"), 4),
    (("advance",), 4),
    (("measurement",), 4),
    (("EL",), 5),
    (("state_input",), 4),
    (("eta", "B2"), 4),
    (("regulator",), 5),
    (("Pi_u", "Pi_b"), 6),
    (("selection",), 5),
    (("control",), 4),
)
_INNOVATION_COLUMNS = (
    (("observer",), 6),
    (("innovation", "dead_time"), 5),
    (("B_xi", "D_xi", "F"), 6),
    (("xi",), 4),
    (("v",), 4),
    (("selection",), 6),
    (("hold", "FIR", "link", "predictor"), 5),
    (("total",), 4),
    (("control", "message"), 5),
)

_BACKWARDS = ("B2", "Pi_b", "dead_time")

# The rows of two ports, from the middle of their block, such that their wires do not cross.
_PORT_ROWS = {"observer": (-2, 2), "innovation": (-1, 1)}


@dataclass(frozen=True)
class Box:
    """A part's place, half its size, and the pins of its inputs and its output."""

    centre: Point
    half: Point
    inputs: tuple[Pin, ...]
    output: Pin

    @property
    def is_disc(self) -> bool:
        return self.half == _DISC

    @property
    def cells(self) -> list[Point]:
        xs, ys = (range(c - h, c + h + 1) for c, h in zip(self.centre, self.half))
        return list(product(xs, ys))


@dataclass(frozen=True)
class Places:
    """A box for each part by its output, and the row of each signal. Exits lie at `right`."""

    boxes: dict[Signal, Box]
    rows: dict[Signal, int]
    right: int


def _half(part: Part) -> Point:
    return _DISC if part.block.role == "sum" else _HALF.get(part.kind, _USUAL)


def _columns(
    diagram: Diagram, columns: Sequence[tuple[tuple[str, ...], int]]
) -> tuple[dict[str, int], int]:
    """The middle of each kind's column, and the right edge. An empty column takes no room.

    A wire needs a room of 4: two steps before it may branch, and two for its arrowhead.
    One that leaves a frame with a name on it needs 5.
    """
    middles: dict[str, int] = {}
    edge = 0
    for kinds, room in columns:
        if half := max((_half(part)[0] for part in diagram.of_kind(*kinds)), default=0):
            middles |= dict.fromkeys(kinds, edge + room + half)
            edge += room + 2 * half
    return middles, edge


def _follow_inputs(diagram: Diagram, rows: dict[Signal, int], *kinds: str) -> None:
    """Put the parts of each kind in turn on the row of their first input."""
    for kind in kinds:
        for part in diagram.of_kind(kind):
            rows[part.output] = rows[part.block.inputs[0]]


def _paper_rows(diagram: Diagram) -> dict[Signal, int]:
    """Received signals run below the main row, and sent ones above it."""
    fixed = {"B2": -6, "Pi_b": 7}
    rows = {part.output: fixed.get(part.kind, 0) for part in diagram.parts}
    rows[diagram.entrances[0]] = 0
    etas, nus = diagram.entrances[1::2], diagram.entrances[2::2]
    rows |= {signal: -7 - _ROW * k for k, signal in enumerate([*etas, *nus])}
    _follow_inputs(diagram, rows, "link", "total", "r", "advance")
    lowest = 11 if diagram.of_kind("Pi_b") else 7
    for k, sent in enumerate(reversed([*diagram.exits[1::2], *diagram.exits[2::2]])):
        rows[sent.source] = lowest + _NARROW_ROW * k
    return rows


def _innovation_rows(diagram: Diagram) -> dict[Signal, int]:
    """Received signals run above the main row. Below it are the rows of each share of v."""
    direct = -7 - _ROW * bool(diagram.of_kind("xi"))
    fixed = {"innovation": -7, "B_xi": -7, "xi": -7, "v": -7, "D_xi": direct}
    rows = {part.output: fixed.get(part.kind, 0) for part in diagram.parts}
    rows[diagram.entrances[0]] = _PORT_ROWS["observer"][0]
    above = [*reversed(diagram.entrances[1:]), *(p.output for p in diagram.of_kind("predictor"))]
    rows |= {signal: 7 + _ROW * k for k, signal in enumerate(above)}
    rows |= {part.output: 7 + _ROW * len(above) for part in diagram.of_kind("dead_time")}
    _follow_inputs(diagram, rows, "link", "total")
    row = -7
    for each in diagram.exits:
        for part in diagram.serving(each.receiver):
            if part.kind in ("selection", "hold", "message"):
                rows[part.output] = row
        for part in diagram.serving(each.receiver):
            if part.kind == "FIR":
                # Its input passes below the regulator.
                rows[part.output] = row = min(row, direct if diagram.of_kind("D_xi") else 0) - _ROW
        row -= _ROW
    return rows


def _sum_box(centre: Point, rows: list[int]) -> Box:
    """A disc if each input can have a side of its own, or else a bar across their rows."""
    x, y = centre
    output = (moved(centre, RIGHT), RIGHT)
    headings = [RIGHT if row == y else UP if row < y else DOWN for row in rows]
    if len(set(headings)) == len(headings):
        return Box(centre, _DISC, tuple((moved(centre, h, -1), h) for h in headings), output)
    middle = (max(rows) + min(rows)) // 2
    pins = tuple(((x - 1, row), RIGHT) for row in rows)
    return Box((x, middle), (1, max(rows) - middle + 1), pins, output)


def _box(part: Part, x: int, rows: dict[Signal, int]) -> Box:
    centre, half = (x, rows[part.output]), _half(part)
    if part.block.role == "sum":
        return _sum_box(centre, [rows[signal] for signal in part.block.inputs])
    flow = LEFT if part.kind in _BACKWARDS else RIGHT
    edge = moved(centre, flow, -half[0])
    pins = tuple((moved(edge, UP, row), flow) for row in _PORT_ROWS.get(part.kind, (0,)))
    return Box(centre, half, pins, (moved(centre, flow, half[0]), flow))


def places(diagram: Diagram, form: str) -> Places:
    is_paper = form == "paper"
    rows = _paper_rows(diagram) if is_paper else _innovation_rows(diagram)
    middles, edge = _columns(diagram, _PAPER_COLUMNS if is_paper else _INNOVATION_COLUMNS)
    boxes = {part.output: _box(part, middles[part.kind], rows) for part in diagram.parts}
    return Places(boxes, rows, edge + 5)
