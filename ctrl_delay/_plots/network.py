"""The picture of the whole network: a row for each agent, and a bus for what each one sends."""

from typing import Any

from matplotlib.figure import Figure

from .._base import limits
from .._systems.delay_system import listed
from .._team.realization import AgentController, Realization
from .sheet import GREEN, GREY, WHITE, Sheet
from .text import literal

# The grid: the height of a row, the width of a bus with its delays, and where the buses begin.
_ROW, _COLUMN, _FIRST_BUS = 8, 8, 31


def _draw_loop(sheet: Sheet, agent: AgentController, y: float) -> None:
    sheet.text((-1, y), literal(agent.name), 10, ha="right", weight="bold")
    for x, half, fill, word in ((3, 3, GREY, "plant"), (18, 5, WHITE, "controller")):
        sheet.box((x, y), (half, 3), fill)
        sheet.text((x, y), word)
    for symbol, height, ends in (("$y$", y + 1.3, (6, 13)), ("$u$", y - 1.3, (13, 6))):
        sheet.wire([(x, height) for x in ends])
        sheet.text((9.5, height + 0.4), symbol, 12, va="baseline")


def network_plot(realization: Realization, agents: Any = None) -> Figure:
    """Draw the plants, the controllers, and the green delay that each message passes.

    `agents` chooses some of them, by name or position. Returns the matplotlib figure.

    Examples
    --------
    >>> figure = design.realize().plot()
    """
    if not isinstance(realization, Realization):
        raise TypeError("realization must come from design.realize()")
    keys = listed(agents) if isinstance(agents, str | int) else agents
    keys = range(len(realization.agents)) if keys is None else list(keys)
    limits.PICTURED.check(len(keys))
    shown = [realization.agents[key] for key in keys]
    row = {agent.name: -_ROW * k for k, agent in enumerate(shown)}
    senders = [a for a in shown if any(message.receiver in row for message in a.sends)]
    bus = {agent.name: _FIRST_BUS + _COLUMN * k for k, agent in enumerate(senders)}
    sheet = Sheet()
    for agent in shown:
        _draw_loop(sheet, agent, y := row[agent.name])
        heard = [message for message in agent.receives if message.sender in row]
        # Each message has a delay of its own, and then joins the bundle into the controller.
        for message in heard:
            x = bus[message.sender]
            sheet.wire([(x, y), (x - 2, y)])
            sheet.box((x - 4.3, y), (2.3, 1), GREEN)
            sheet.text((x - 4.3, y), f"{message.delay:.3g} s", 8)
            sheet.wire([(x - 4.3, y - 1), (x - 4.3, y - 1.8), (x - 4.8, y - 2.3)], arrow=False)
        if heard:
            sheet.wire([(max(bus[m.sender] for m in heard) - 4.8, y - 2.3), (23, y - 2.3)])
    symbol = r"$\eta, \tilde{\nu}$" if realization.form == "paper" else "$v$"
    for agent in senders:
        x, out = bus[agent.name], row[agent.name] + 2.3
        taps = sorted([out, *(row[m.receiver] for m in agent.sends if m.receiver in row)])
        sheet.wire([(23, out), (x, out)], arrow=False)
        sheet.wire([(x, taps[0]), (x, taps[-1])], arrow=False)
        sheet.text((23.6, out + 0.5), symbol, 12, ha="left", va="baseline")
        for tap in taps[1:-1]:
            sheet.disc((x, tap))
    sheet.key((0, 5), "delay of a message")
    return sheet.finished()
