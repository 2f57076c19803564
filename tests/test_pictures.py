"""The block diagrams of agents and networks."""

import io

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.patches import Polygon, Rectangle
from support import chain, formation, ring, solved

import ctrl_delay as cd
from ctrl_delay._plots.sheet import GREEN
from ctrl_delay._team.realization import wiring_of


def shapes(figure, kind):
    return [patch for patch in figure.axes[0].patches if type(patch) is kind]


def green_blocks(figure):
    return sum(to_hex(box.get_facecolor()) == GREEN for box in shapes(figure, Rectangle)) - 1


@pytest.mark.parametrize(("form", "green"), [("paper", 6), ("innovation", 4)])
def test_an_agent_has_an_arrow_for_each_wire_and_green_for_the_delay(form, green):
    agent = cd.synthesize(formation(3), chain(3), 0.3).realize(form).agents[1]
    figure, wiring = agent.plot(), wiring_of(agent)
    wires = sum(len(block.inputs) for block in wiring.blocks) + 1 + len(wiring.sent)
    assert len(shapes(figure, Polygon)) == wires
    assert green_blocks(figure) == green


def test_the_network_has_a_delay_for_each_message():
    real = solved("link_delays", 0)[2].realize("innovation")
    figure, messages = real.plot(), [m for agent in real.agents for m in agent.sends]
    assert green_blocks(figure) == len(messages)
    times = sorted(t.get_text() for t in figure.axes[0].texts if t.get_text().endswith(" s"))
    assert times == sorted(f"{message.delay:.3g} s" for message in messages)
    assert green_blocks(real.plot(["agent0", 1])) == 2


@pytest.mark.parametrize(
    "make",
    [
        lambda: solved("link_delays", 0)[2].realize("innovation"),
        lambda: solved("discrete_unstable", 1)[2].realize(),
        lambda: cd.synthesize(formation(6), ring(6), 0.1 * ring(6)).realize("innovation"),
        lambda: cd.synthesize(formation(3), chain(3), 0.2).realize(),
        lambda: cd.synthesize(formation(1), [[1]], 0).realize(),
    ],
)
def test_every_kind_of_agent_fits_on_its_page(make):
    for agent in make().agents[:4]:
        figure = agent.plot()
        for artist in (*figure.axes[0].texts, *figure.axes[0].patches):
            box = artist.get_window_extent()
            assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)


def test_names_stay_text_in_png_and_svg():
    team = formation(2, names=[r"$\bad{x}$", "<b>&_y"])
    real = cd.synthesize(team, np.ones((2, 2)), 0.2).realize()
    for figure in (real.plot(), real.agents[0].plot()):
        png, svg = io.BytesIO(), io.StringIO()
        figure.savefig(png, format="png")
        with mpl.rc_context({"svg.fonttype": "none"}):
            figure.savefig(svg, format="svg")
        assert png.getvalue().startswith(b"\x89PNG")
        assert r"$\bad{x}$" in svg.getvalue()
        assert "&lt;b&gt;&amp;_y" in svg.getvalue()
