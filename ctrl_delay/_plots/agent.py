"""The picture of one agent's controller. Blocks have set places; wires follow the wiring."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from matplotlib.figure import Figure

from .._controllers.wiring import Block, Signal
from .._team.realization import AgentController, wiring_of
from .router import DOWN, LEFT, RIGHT, UP, Pin, Point, moved, route
from .sheet import GREEN, WHITE, Sheet
from .text import literal

# Links are drawn as one block if they have one delay, or are more than this.
_SEPARATE_LINKS = 3

_SYMBOLS = {
    "y": "y",
    "u": "u",
    "eta": r"\eta",
    "nu_tilde": r"\tilde{\nu}",
    "nu": r"\nu",
    "xhat": r"\hat{x}",
    "e": "e",
    "v": "v",
    "local": r"F\hat{x}",
    "message": "v",
}

# The formula and the word on a block.
_CAPTIONS = {
    "Pi_u": (r"$\Pi_u$", "FIR"),
    "Pi_b": (r"$\Pi_b$", "FIR"),
    "advance": (r"$Ce^{A\tau}$", "advance"),
    "innovation": (r"$y - C\hat{x}$", "innovation"),
}


@dataclass(frozen=True)
class _Box:
    """A block's place, half its size, and the way its signals flow."""

    centre: Point
    half: Point = (4, 2)
    flow: Point = RIGHT

    @property
    def is_round(self) -> bool:
        return self.half == (1, 1)

    @property
    def cells(self) -> list[Point]:
        xs, ys = (range(c - h, c + h + 1) for c, h in zip(self.centre, self.half))
        return list(product(xs, ys))

    def pins(self, side: int, count: int) -> list[Pin]:
        """Pins from top to bottom on the side where the flow enters (-1) or leaves (1)."""
        (x, y), flow = self.centre, self.flow
        if self.is_round:
            return [(moved(self.centre, h, side), h) for h in ((RIGHT, UP, DOWN)[: 2 - side])]
        edge, pitch = x + side * flow[0] * self.half[0], self.half[1] - 1
        rows = range(pitch * (count - 1), -pitch * count, -2 * pitch)
        if self.half[0] == 1 and side < 0:
            rows = range(self.half[1] - 1, -self.half[1], -2)
        return [((edge, y + row), flow) for row in rows]


def _merged(agent: AgentController) -> list[Block]:
    """The blocks, where the first link may stand for all."""
    blocks, links = list(wiring_of(agent).blocks), wiring_of(agent).links
    if len(links) <= _SEPARATE_LINKS and len({message.delay for message in agent.receives}) > 1:
        return blocks
    gone = {signal.key for link in links[1:] for signal in link.outputs}
    kept = (block for block in blocks if block not in links[1:])
    return [replace(b, inputs=tuple(s for s in b.inputs if s.key not in gone)) for b in kept]


def _paper_places(links: list[str]) -> dict[str, _Box]:
    x = 23 if links else 6
    return dict.fromkeys(links, _Box((7, -6), (3, 3))) | {
        "advance": _Box((x - 6, -4), (3, 2)),
        "measurement": _Box((x, 1), (1, 1)),
        "observer": _Box((x + 10, 0)),
        "regulator": _Box((x + 23, 0)),
        "Pi_u": _Box((x + 36, 0), (3, 2)),
        "Pi_b": _Box((x + 23, 6), (3, 2), LEFT),
        "control": _Box((x + 46, 0), (1, 1)),
    }


def _innovation_places(links: list[str], stages: list[str]) -> dict[str, _Box]:
    places = {"observer": _Box((11, 0)), "innovation": _Box((25, -4)), "regulator": _Box((39, 0))}
    for k, tag in enumerate(stages):
        places[f"hold{tag}"] = _Box((54, -3 - 12 * k), (3, 2))
        places[f"FIR{tag}"] = _Box((54, -9 - 12 * k), (3, 2))
    # Later stages take the room below, so then the links come in above.
    rows = [7 + 6 * k if len(stages) > 1 else -13 - 6 * k for k in range(len(links))]
    places |= {name: _Box((11, y), (3, 2)) for name, y in zip(links, sorted(rows, reverse=True))}
    top, bottom, half = max([1, *rows]), min([-9, *rows]), max(6 * len(stages) - 9, 5)
    places["message"] = _Box((70, -14 - half), (1, half))
    return places | {"control": _Box((70, (top + bottom) // 2), (1, (top - bottom) // 2 + 1))}


def _caption(agent: AgentController, block: Block, merged: bool) -> tuple[str, str]:
    if block.role in ("observer", "regulator"):
        is_gain = agent.form == "paper" and block.role == "regulator"
        return r"$\tilde{F}$" * is_gain, block.role
    if block.role not in ("delay", "link"):
        return _CAPTIONS.get(block.name, ("$h$", "FIR"))
    dt, times = agent.observer.dt, {message.delay for message in agent.receives}
    if merged and block.role == "link" and len(times) > 1:
        return "$z^{-k}$" if dt else r"$e^{-s\tau}$", f"{min(times):.2g} to {max(times):.2g} s"
    if dt:
        steps = block.system.nstates // block.system.ninputs
        return f"$z^{{-{steps}}}$", f"{steps * dt:.3g} s"
    return r"$e^{-s\tau}$", f"{block.system.tau:.3g} s"


def _draw_block(sheet: Sheet, box: _Box, block: Block, caption: tuple[str, str]) -> None:
    (x, y), (formula, word) = box.centre, caption
    if box.is_round:
        sheet.disc(box.centre, 1, WHITE)
    else:
        sheet.box(box.centre, box.half, GREEN if block.depends_on_delay else WHITE)
    if block.name == "message":
        sheet.text((x, y), "each share: FIR + delay", 8, rotation=90)
    elif block.role != "sum" and formula:
        sheet.text((x, y + 0.6), formula, 13)
        sheet.text((x, y - 1.2), word, 8)
    elif block.role != "sum":
        sheet.text((x, y), word)


def _draw_sign(sheet: Sheet, box: _Box, wire: list[Point], negative: bool) -> None:
    (before_x, before_y), (x, y) = wire[-2:]
    dx, dy = x - before_x, y - before_y
    at = (x - 0.9 * dx + abs(dy), y - 0.6 * dy + dx) if box.is_round else (x + 1, y)
    sheet.text(at, "$-$" if negative else "$+$", 10)


def _symbol(signal: Signal) -> str:
    return f"${_SYMBOLS[signal.name]}$"


def _names(names: list[str]) -> str:
    return ",\n".join(map(literal, names)) if len(names) <= 3 else f"{len(names)} agents"


def _entrances(
    sheet: Sheet, agent: AgentController, blocks: list[Block], at: dict[str, _Box]
) -> dict[Any, Pin]:
    """Name what comes in at the left edge, and give the pin of each such signal."""
    links, rows = [block for block in blocks if block.role == "link"], {wiring_of(agent).y: 1}
    for link in links:
        box = at[link.name]
        rows |= {s: y for s, ((_, y), _) in zip(link.inputs, box.pins(-1, len(link.inputs)))}
        senders = [link.inputs[0].agent] if len(links) == len(agent.delays) else list(agent.delays)
        sheet.text((-2.5, box.centre[1]), f"from {_names(senders)}", 9, ha="right")
    for signal, y in rows.items():
        sheet.text((-0.5, y), _symbol(signal), 13, ha="right")
    return {signal.key: ((0, y), RIGHT) for signal, y in rows.items()}


def _exits(
    sheet: Sheet, agent: AgentController, at: dict[str, _Box]
) -> list[tuple[Any, list[Pin]]]:
    """Name what leaves at the right edge, and give the pin of each such signal."""
    wiring, (x, y) = wiring_of(agent), at["control"].centre
    if agent.form == "paper":
        rows = [-8, -6] if not agent.delays else [12, 10]
    else:
        rows = [at["message"].centre[1] if "message" in agent.blocks else 6]
    if wiring.sent:
        receivers = _names([message.receiver for message in agent.sends])
        sheet.text((x + 9.5, sum(rows) / len(rows)), f"to {receivers}", 9, ha="left")
    ends = list(zip([wiring.u, *wiring.sent], [y, *rows]))
    for signal, row in ends:
        sheet.text((x + 7.5, row), _symbol(signal), 13, ha="left")
    return [(signal.key, [((x + 7, row), RIGHT)]) for signal, row in ends]


def _draw_wires(
    sheet: Sheet, agent: AgentController, blocks: list[Block], at: dict[str, _Box]
) -> int:
    """Draw the wires with their names and signs, and give the height of the highest."""
    sources, ports = _entrances(sheet, agent, blocks, at), []
    for block in blocks:
        ports += [(block, k) for k in range(len(block.inputs))]
        for signal, pin in zip(block.outputs, at[block.name].pins(1, len(block.outputs))):
            sources[signal.key], (x, y) = pin, pin[0]
            if signal.name in _SYMBOLS and block.role != "sum":
                sheet.text((x + 0.4, y + 0.55), _symbol(signal), 12, ha="left", va="baseline")
    sinks = [(b.inputs[k].key, at[b.name].pins(-1, len(b.inputs))) for b, k in ports]
    cells = [cell for block in blocks for cell in at[block.name].cells]
    stubs, wires, junctions = route(cells, sources, sinks + _exits(sheet, agent, at))
    for stub in stubs:
        sheet.wire(stub, arrow=False)
    for wire in wires:
        sheet.wire(wire)
    for point in junctions:
        sheet.disc(point)
    for (block, k), wire in zip(ports, wires):
        if block.role == "sum" and block.name != "message":
            negative = block.model.D[0, sum(map(len, block.inputs[:k]))] < 0
            _draw_sign(sheet, at[block.name], wire, negative)
    return max(y for _, y in [*cells, *(point for wire in wires for point in wire)])


def agent_plot(agent: AgentController) -> Figure:
    """Draw one agent's block diagram, with the blocks that depend on the delay in green.

    Returns the matplotlib figure, whose `savefig` writes PNG, SVG or PDF.

    Examples
    --------
    >>> figure = design.realize().agents["follow"].plot()
    """
    if not isinstance(agent, AgentController):
        raise TypeError("agent must be one of design.realize().agents")
    blocks = _merged(agent)
    links = [block.name for block in blocks if block.role == "link"]
    stages = [block.name.removeprefix("hold") for block in blocks if block.role == "delay"]
    places = _paper_places(links) if agent.form == "paper" else _innovation_places(links, stages)
    sheet = Sheet()
    for block in blocks:
        caption = _caption(agent, block, len(links) < len(agent.delays))
        _draw_block(sheet, places[block.name], block, caption)
    top = _draw_wires(sheet, agent, blocks, places)
    sheet.text((0, top + 3.5), f"Controller of {literal(agent.name)}", 11, ha="left")
    sheet.key((0, top + 1.5), "depends on the delay")
    return sheet.finished()
