"""The picture of one agent's controller. Parts have set places; wires follow the wiring."""

from collections.abc import Sequence
from itertools import product

from matplotlib.figure import Figure

from .._controllers.wiring import Signal
from .._team.realization import AgentController, form_of, wiring_of
from .agent_parts import Diagram, Part, diagram, terms_of
from .agent_places import Box, Places, places
from .agent_texts import FRAMED, MEANINGS, SYMBOLS, Texts, receiver_entry, sliced
from .router import RIGHT, UP, Pin, Point, Source, moved, route
from .sheet import DARK_GREY, WHITE, Sheet, seconds, shown_name

# With more senders or receivers than this, one stands for all, and a list gives up to so many.
_MOST_DRAWN = 3
_MOST_LISTED = 48


def _draw_sum(sheet: Sheet, part: Part, box: Box) -> None:
    if box.is_disc:
        sheet.disc(box.centre, 1, WHITE)
    else:
        sheet.box(box.centre, box.half, WHITE)
    for ((x, y), (dx, dy)), (_, sign) in zip(box.inputs, terms_of(part.block)):
        at = (x - 0.6 * dx + 1.1 * abs(dy), y - 0.6 * dy + 1.1 * dx) if box.is_disc else (x + 1, y)
        sheet.text(at, "$+$" if sign > 0 else "$-$", 12)


def _draw_block(sheet: Sheet, part: Part, box: Box, texts: Texts) -> None:
    x, y = map(float, box.centre)
    for shift in (0.7, 0.35) if texts.index(part) else ():
        sheet.box((x + shift, y + shift), box.half, texts.fill(part), zorder=1, linewidth=0.6)
    sheet.box(box.centre, box.half, texts.fill(part))
    room = 2 * box.half[0] - 0.6
    if len(box.inputs) > 1:
        for signal, ((left, row), _) in zip(part.block.inputs, box.inputs):
            symbol = texts.symbol(signal)
            sheet.text((left + 0.4, row), f"${symbol}$", 12, ha="left")
        x += 0.9
        room -= 1.8
    formula, name = texts.caption(part)
    if formula and name:
        sheet.fitted_text((x, y + 0.75), formula, 15, room)
        sheet.fitted_text((x, y - 1.2), name, 9.5, room)
    else:
        sheet.fitted_text((x, y), formula or name, 15 if formula else 11, room)


def _draw_frame(sheet: Sheet, name: str, boxes: Sequence[Box]) -> list[Point]:
    """Frame the pieces of one block, and return the cells inside."""
    xs, ys = zip(*(cell for box in boxes for cell in box.cells))
    left, right = min(xs) - 1.4, max(xs) + 1
    bottom, top = min(ys) - 1, max(ys) + 2.4
    centre = ((left + right) / 2, (bottom + top) / 2)
    style = {"edgecolor": DARK_GREY, "linestyle": "dashed", "linewidth": 0.8, "zorder": 0}
    sheet.box(centre, (right - centre[0], top - centre[1]), "none", **style)
    sheet.text((left + 0.6, top - 1.1), name, 11, ha="left")
    return list(product(range(min(xs) - 1, max(xs) + 2), range(min(ys) - 1, max(ys) + 3)))


def _draw_end(sheet: Sheet, at: Point, side: int, symbol: str, words: Sequence[str]) -> None:
    """Name a signal at the left (-1) or the right (1) edge."""
    x, y = at
    align = "left" if side > 0 else "right"
    sheet.text((x + 0.5 * side, y), f"${symbol}$", 15, ha=align)
    if words:
        sheet.text((x + 4.2 * side, y + 0.7), words[0], 11, ha=align)
        sheet.text((x + 4.2 * side, y - 0.8), words[1], 9, ha=align, color=DARK_GREY)


def _entrances(sheet: Sheet, texts: Texts, at: Places) -> dict[Signal, Source]:
    y, *received = texts.diagram.entrances
    _draw_end(sheet, (0, at.rows[y]), -1, "y", ())
    for signal in received:
        symbol = SYMBOLS[signal.name] + r"_\mathrm{in}"
        _draw_end(sheet, (0, at.rows[signal]), -1, symbol, texts.entrance(signal))
    return {s: Source(((0, at.rows[s]), RIGHT)) for s in texts.diagram.entrances}


def _exits(sheet: Sheet, texts: Texts, at: Places) -> list[tuple[Signal, Pin]]:
    for receiver, signal, source in texts.diagram.exits:
        end = (at.right, at.rows[source])
        if receiver is None:
            _draw_end(sheet, end, 1, "u", ())
        else:
            symbol = SYMBOLS[signal.name] + r"_\mathrm{out}"
            _draw_end(sheet, end, 1, symbol, texts.exit(receiver, signal))
    return [(e.source, ((at.right, at.rows[e.source]), RIGHT)) for e in texts.diagram.exits]


def _draw_wires(sheet: Sheet, texts: Texts, at: Places) -> None:
    shown = texts.diagram
    framed: list[Point] = []
    for name, kinds in FRAMED.items():
        if pieces := shown.of_kind(*kinds):
            framed += _draw_frame(sheet, name, [at.boxes[part.output] for part in pieces])
    blocked = [cell for box in at.boxes.values() for cell in box.cells]
    sources, sinks = _entrances(sheet, texts, at), _exits(sheet, texts, at)
    for part in shown.parts:
        box = at.boxes[part.output]
        sinks += zip(part.block.inputs, box.inputs)
        sources[part.output] = Source(box.output)
        if symbol := texts.output_symbol(part):
            # A name follows the frame that its wire leaves.
            lead = 1 + (moved(*box.output) in framed)
            sources[part.output] = Source(box.output, lead + 1)
            x, y = moved(*box.output, lead)
            sheet.text((x, y + 0.5), f"${symbol}$", 14, va="baseline")
            blocked.append(moved((x, y), UP))
    stubs, wires, junctions = route(blocked, framed, sources, sinks)
    for stub in stubs:
        sheet.wire(stub, arrow=False)
    for wire in wires:
        sheet.wire(wire)
    for point in junctions:
        sheet.disc(point)


def _draw_list(sheet: Sheet, heading: str, entries: list[str], count: int, rest: str) -> None:
    more = [f"and {count - len(entries)} more: see {rest}"] * (count > len(entries))
    sheet.listing(heading, entries + more)


def _draw_lists(sheet: Sheet, texts: Texts, listed: Diagram) -> None:
    """Give each sender and receiver that has no wires of its own."""
    agent = texts.agent
    if texts.one_link:
        entries = [
            f"{shown_name(message.sender, 1)}: "
            + ", ".join([*map(sliced, link.inputs), seconds(message.delay)])
            for message, link in zip(agent.receives[:_MOST_LISTED], wiring_of(agent).links)
        ]
        heading = "Each ancestor $k$, the entries that it sends, and their delay"
        _draw_list(sheet, heading, entries, len(agent.receives), "agent.receives")
    if texts.one_receiver:
        entries = [receiver_entry(listed, m.receiver) for m in agent.sends[:_MOST_LISTED]]
        heading = "Each descendant $j$, and what makes its share"
        _draw_list(sheet, heading, entries, len(agent.sends), "agent.sends")


def diagrams(agent: AgentController) -> tuple[Texts, Diagram]:
    """What is drawn; and the diagram with every link, and every receiver that is listed."""
    form, wiring = form_of(agent), wiring_of(agent)
    schedule = form.solution.reactions[form.solution.problem.names.index(agent.name)].schedule
    pairs = schedule.pairs[1:][:_MOST_LISTED]
    sent = {message.receiver: form.message(pair) for message, pair in zip(agent.sends, pairs)}
    listed = diagram(wiring, sent)
    link = None
    if len(wiring.links) > _MOST_DRAWN:
        link, _ = max(zip(wiring.links, agent.receives), key=lambda both: both[1].delay)
    if one_receiver := len(sent) > _MOST_DRAWN:
        fullest = max(sent, key=lambda receiver: len(listed.serving(receiver)))
        sent = {fullest: sent[fullest]}
    return Texts(agent, diagram(wiring, sent, link), link is not None, one_receiver), listed


def agent_plot(agent: AgentController) -> Figure:
    """Draw one agent's block diagram, with what depends on the delay in green.

    A block has its name in `agent.blocks`. What is zero is left out, and a delay of 0 s is a plain
    wire. With more than three senders or receivers, one stands for all, and a list gives each.

    Parameters
    ----------
    agent : AgentController
        One of `design.realize().agents`.

    Returns
    -------
    matplotlib.figure.Figure
        Its `savefig` writes PNG, SVG or PDF.

    Examples
    --------
    >>> import control as ct, ctrl_delay as cd
    >>> team = cd.Team([ct.ss(0, 1, 1, 0)] * 2, [[2, -1], [-1, 2]], [[1, 0], [0, 1]], 1, 0.1)
    >>> design = cd.synthesize(team, [[0, 1], [1, 0]], 0.3)
    >>> figure = cd.agent_plot(design.realize().agents[0])
    """
    if not isinstance(agent, AgentController):
        raise TypeError("agent must be one of design.realize().agents")
    texts, listed = diagrams(agent)
    at = places(texts.diagram, agent.form)
    sheet = Sheet()
    for part in texts.diagram.parts:
        if part.block.role == "sum":
            _draw_sum(sheet, part, at.boxes[part.output])
        else:
            _draw_block(sheet, part, at.boxes[part.output], texts)
    _draw_wires(sheet, texts, at)
    fills = set(map(texts.fill, texts.diagram.parts))
    sheet.key([({"fill": fill}, meaning) for fill, meaning in MEANINGS.items() if fill in fills])
    sheet.notes(texts.notes())
    _draw_lists(sheet, texts, listed)
    form = "the paper's form" if agent.form == "paper" else "the innovation form"
    return sheet.finished(f"Controller of {shown_name(agent.name, 1)}, in {form}")
