"""What the pictures of agents and networks say."""

import io
from functools import cache
from itertools import combinations, pairwise

import control as ct
import matplotlib as mpl
import networkx as nx
import numpy as np
import pytest
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_hex
from matplotlib.patches import FancyBboxPatch, Polygon, Rectangle
from support import assert_close, chain, formation, formation_arguments, ring, solved

import ctrl_delay as cd
from ctrl_delay._controllers.wiring import connected, labels_of, system_of
from ctrl_delay._plots.agent import diagrams
from ctrl_delay._plots.agent_places import places
from ctrl_delay._plots.graph import FAINT, STRONG, Link, graph_plot
from ctrl_delay._plots.sheet import GREEN, YELLOW


def texts(figure):
    return [text.get_text() for text in figure.axes[0].texts]


def shapes(figure, kind):
    return [patch for patch in figure.axes[0].patches if type(patch) is kind]


def inside(box, outer):
    return outer.contains(*box.min) and outer.contains(*box.max)


def assert_legible(figure):
    """Every text is on the page, clear of the others, and wholly inside or outside each box."""
    level = [text for text in figure.axes[0].texts if not text.get_rotation()]
    extents = [(text.get_text(), text.get_window_extent().padded(-1)) for text in level]
    boxes = shapes(figure, Rectangle) + shapes(figure, FancyBboxPatch)
    # The copies behind a block that stands for many are hidden where its text is.
    boxes = [box.get_window_extent() for box in boxes if box.get_zorder() != 1]
    assert all(inside(text.get_window_extent(), figure.bbox) for text in figure.axes[0].texts)
    assert not [(a, b) for (a, one), (b, other) in combinations(extents, 2) if one.overlaps(other)]
    for text, extent in extents:
        assert all(inside(extent, box) for box in boxes if box.overlaps(extent)), text


def both_ways(count):
    return (chain(count) + chain(count).T) * (0.1 + 0.05 * np.arange(count))


def vehicles(count, **options):
    return cd.Team(**formation_arguments(count), **options)


def integrators(count, names=None):
    Q = np.eye(count) + 1 / count
    return cd.Team([ct.ss(0, 1, 1, 0)] * count, Q, np.eye(count), 1, 0.1, names=names)


AGENTS = {
    "paper": lambda: (cd.synthesize(formation(3), chain(3), 0.3), "paper", 1),
    "paper, first": lambda: (cd.synthesize(formation(2), chain(2), 0.3), "paper", 0),
    "innovation": lambda: (cd.synthesize(formation(3), chain(3), 0.3), "innovation", 1),
    "paper, four agents": lambda: (solved("four_agents", 1)[2], "paper", 1),
    "paper, no delay": lambda: (cd.synthesize(formation(2), ring(2), 0), "paper", 1),
    "paper, alone": lambda: (cd.synthesize(formation(1), [[0]], 0.2), "paper", 0),
    "alone": lambda: (cd.synthesize(formation(1), [[0]], 0.2), "innovation", 0),
    "alone, dead time": lambda: (cd.synthesize(vehicles(1, input_delay=0.2), [[0]], 0), None, 0),
    "links, dead time, bias": lambda: (
        cd.synthesize(vehicles(4, input_delay=0.1, bias=0.1), both_ways(4) > 0, both_ways(4)),
        None,
        1,
    ),
    "clock, dead times": lambda: (
        cd.synthesize(
            vehicles(3, input_delay=[0.1, 0, 0.05]).sample(0.05), both_ways(3) > 0, both_ways(3)
        ),
        None,
        0,
    ),
    "clock, last": lambda: (cd.synthesize(formation(2).sample(0.1), chain(2), 0.2), None, 1),
    "clock, no delay": lambda: (cd.synthesize(integrators(3).sample(0.1), chain(3), 0), None, 2),
    "reach": lambda: (cd.synthesize(formation(5), chain(5), 0.1 * chain(5), reach=2), None, 2),
    "paper, 30 ancestors": lambda: (cd.synthesize(integrators(31), ring(31), 0.1), "paper", 1),
    "links, 7 ancestors": lambda: (cd.synthesize(integrators(8), ring(8), ring(8) / 10), None, 1),
}


@cache
def agent_of(case):
    design, form, i = AGENTS[case]()
    return design.realize(form).agents[i]


@cache
def picture_of(case):
    return agent_of(case).plot()


@pytest.mark.parametrize("case", AGENTS)
def test_the_parts_in_the_picture_make_the_agents_controller(case):
    agent = agent_of(case)
    _, shown = diagrams(agent)
    blocks = [part.block for part in shown.parts]
    joined = connected(blocks, shown.entrances, [each.source for each in shown.exits])
    drawn = system_of(joined, blocks[0].time, "drawn")
    real = agent.controller
    rows = [real.output_index[label] for label in labels_of([e.signal for e in shown.exits])]
    assert labels_of(shown.entrances) == real.input_labels
    assert_close(drawn(0.3 + 1.1j, squeeze=False), real(0.3 + 1.1j, squeeze=False)[rows], 1e-9)


def grid_points(line):
    corners = np.round(line.get_xydata()).astype(int)
    steps = [np.linspace(a, b, np.abs(b - a).max() + 1) for a, b in pairwise(corners)]
    return [tuple(point) for point in np.round(np.vstack(steps)).astype(int).tolist()]


@pytest.mark.parametrize("case", AGENTS)
def test_every_input_is_wired_to_its_source_alone_and_all_text_is_legible(case):
    figure, shown = picture_of(case), diagrams(agent_of(case))[0].diagram
    at = places(shown, agent_of(case).form)
    lines = [grid_points(line) for line in figure.axes[0].lines]
    joints = nx.empty_graph(len(lines))
    joints.add_edges_from(
        (i, j) for i, a in enumerate(lines) for j, b in enumerate(lines) if a[0] in b
    )
    starts = {(0, at.rows[signal]): signal for signal in shown.entrances}
    starts |= {box.output[0]: signal for signal, box in at.boxes.items()}
    found = {}
    for head in shapes(figure, Polygon):
        tip, *base = head.get_xy()[:3]
        (k,) = [k for k, line in enumerate(lines) if line[-1] == tuple(np.mean(base, 0).round())]
        net = [lines[j][0] for j in nx.node_connected_component(joints, k)]
        (found[tuple(tip.round())],) = [starts[point] for point in net if point in starts]
    expected = {(at.right, at.rows[each.source]): each.source for each in shown.exits}
    for part in shown.parts:
        expected |= {pin: s for (pin, _), s in zip(at.boxes[part.output].inputs, part.block.inputs)}
    assert found == expected
    assert all(len(part.block.inputs) > 1 for part in shown.parts if part.block.role == "sum")
    assert not [text for text in texts(figure) if text.endswith(": 0 s")]
    assert_legible(figure)


def filled(figure, color):
    """The upper text in each block of a colour."""
    boxes = [box for box in shapes(figure, Rectangle) if to_hex(box.get_facecolor()) == color]
    written = [
        [t.get_text() for t in figure.axes[0].texts if box.get_bbox().contains(*t.get_position())]
        for box in boxes
    ]
    return sorted(own[0].strip("$") for own in written if own)


@pytest.mark.parametrize(
    ("case", "green", "yellow"),
    [
        ("paper", r"\tilde{B}_2 \tilde{F} \Pi_u \Pi_b Ce^{A\tau} e^{-s\tau} e^{-s\tau}", ""),
        ("innovation", r"B_\xi h e^{-s\tau} e^{-s\tau}", ""),
        ("paper, alone", "", ""),
        ("paper, no delay", "", ""),
        ("clock, last", "z^{-2}", ""),
        ("alone, dead time", "", "Fe^{AT} Fe^{Ar}B e^{-sT}"),
    ],
)
def test_only_what_depends_on_a_delay_is_coloured(case, green, yellow):
    figure = picture_of(case)
    assert filled(figure, GREEN) == sorted(green.split())
    assert filled(figure, YELLOW) == sorted(yellow.split())


@pytest.mark.parametrize(("form", "dt"), [("paper", 0), ("innovation", 0), ("innovation", 0.1)])
def test_exactly_the_green_parts_change_with_the_delay(form, dt):
    team = formation(2).sample(dt) if dt else formation(2)
    short, long = (
        diagrams(cd.synthesize(team, ring(2), delay).realize(form).agents[0])[0]
        for delay in (0.2, 0.3)
    )
    for parts in zip(short.diagram.parts, long.diagram.parts, strict=True):
        one, other = (part.block.system(0.3 + 1.1j) for part in parts)
        assert np.allclose(one, other, 1e-9, 0) == (short.fill(parts[0]) != GREEN), parts[0].kind


def test_shares_blocks_and_both_directions_have_names_of_their_own():
    assert set(texts(picture_of("reach"))) >= {
        *("from agent0", "its message[2:3]", "link: 0.2 s", r"$m_\mathrm{in}$"),
        *("from agent1", "its message[1:2]", "link: 0.1 s"),
        *("[0:1]", "FIR: 0.2 s", "hold: 0.2 s", "$h$"),
        *("[1:2]", "FIR1: 0.1 s", "hold1: 0.1 s", "$h_{1}$", "to agent3", r"$m_\mathrm{out}$"),
        *("[2:3]", "to agent4", "observer", "innovation", "regulator"),
    }


def test_many_ancestors_are_summed_and_listed():
    written = texts(picture_of("links, 7 ancestors"))
    assert {r"$\Sigma_k$", "7 ancestors", "7 descendants"} <= set(written)
    for hops in range(1, 8):
        assert f"agent{(1 - hops) % 8}: message[{hops}:{hops + 1}], {hops / 10} s" in written
    assert "agent3: v[2:3], hold2 0.5 s, FIR2 0.5 s" in written


def agent_places(figure, names):
    return {t.get_text(): t.get_position() for t in figure.axes[0].texts if t.get_text() in names}


def arrows(figure, names):
    """Each arrow's label by sender and receiver, read from the drawing."""
    ax, centres = figure.axes[0], agent_places(figure, names)
    lines = [s for c in ax.collections if type(c) is LineCollection for s in c.get_segments()]
    heads = [p for c in ax.collections if type(c) is PolyCollection for p in c.get_paths()]
    labels = [t for t in ax.texts if t.get_bbox_patch()]

    def distance(points, at):
        return np.linalg.norm(points - np.array(at), axis=-1).min()

    def agent_at(point):
        return min(centres, key=lambda name: distance(point, centres[name]))

    found = {}
    for head in heads:
        tip, base = head.vertices[0], head.vertices[1:3].mean(axis=0)
        line = min(lines, key=lambda own: distance(own[[0, -1]], base))
        start = max(line[[0, -1]], key=lambda end: distance(end, tip))
        on_it = [t.get_text() for t in labels if distance(line, t.get_position()) < 1e-9]
        found[agent_at(start), agent_at(tip)] = "".join(on_it)
    assert len(found) == len(heads)
    return found


@pytest.mark.parametrize(
    "graph",
    [
        nx.DiGraph([(0, 1), (1, 2), (2, 0), (2, 3)]),
        nx.complete_graph(4),
        nx.cycle_graph(10, nx.DiGraph),
        nx.path_graph(10),
        nx.wheel_graph(7),
        nx.grid_2d_graph(3, 4),
        nx.DiGraph([(0, 1), (2, 3), (3, 2), (4, 4)]),
        nx.path_graph(100, nx.DiGraph),
    ],
)
def test_the_network_has_an_arrow_for_each_direct_link_with_its_delay(graph):
    count = len(graph)
    delays = np.random.default_rng(0).integers(1, 6, (count, count)) / 10
    graph = nx.convert_node_labels_to_integers(graph)
    design = cd.synthesize(integrators(count), graph, delays, reach=1)
    figure = cd.network_plot(design)
    expected = {(a, b): f"{delay:g} s" for a, b, delay in design.graph.edges(data="delay")}
    assert arrows(figure, design.team.names) == expected
    assert_legible(figure)


def test_a_ring_of_a_hundred_fits_on_a_slide_with_every_name_and_delay():
    design = cd.synthesize(integrators(100), ring(100), ring(100) * np.arange(1, 101), reach=1)
    figure = cd.network_plot(design)
    assert set(texts(figure)) >= {*design.team.names, *(f"{k} s" for k in range(1, 101))}
    assert figure.get_size_inches().max() < 13
    assert_legible(figure)


def test_notes_say_how_delays_count():
    team = integrators(3)
    common = texts(cd.synthesize(team, chain(3), 0.3).realize().plot())
    assert "A message takes 0.3 s, however many links it passes." in common
    delays = [[0, 0, 0], [0.25, 0, 0], [0, np.inf, 0]]
    figure = cd.network_plot(cd.synthesize(team.sample(0.1), chain(3), delays, round_up=True))
    assert arrows(figure, team.names) == {("agent0", "agent1"): "0.3 s", ("agent1", "agent2"): ""}
    assert "cut (infinite delay)" in texts(figure)


def test_some_agents_are_drawn_where_they_are_put_and_lines_go_round_them():
    design = cd.synthesize(integrators(4), np.tril(np.ones((4, 4))), 0.3)
    names = ["agent0", "agent1", "agent3"]
    figure = cd.network_plot(design, ["agent0", 1, -1], positions=[(0, k) for k in range(4)])
    assert set(arrows(figure, design.team.names)) == set(combinations(names, 2))
    x, y = np.transpose([agent_places(figure, names)[name] for name in names])
    assert np.ptp(x) == 0
    assert y[2] - y[1] == pytest.approx(2 * (y[1] - y[0]))
    points = np.vstack(figure.axes[0].collections[0].get_segments())
    for box in shapes(figure, FancyBboxPatch):
        assert not box.get_bbox().count_contains(points)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"agents": "nobody"}, KeyError, "no agent named"),
        ({"agents": [2]}, IndexError, "no agent 2"),
        ({"agents": [0.5]}, TypeError, "names or positions"),
        ({"agents": []}, ValueError, "empty"),
        ({"positions": {"agent0": (0, 0)}}, ValueError, "every agent"),
        ({"positions": [0, 1]}, ValueError, "an x and a y"),
        ({"positions": {0: (1, 1), 1: (1, 1)}}, ValueError, "same position"),
    ],
)
def test_bad_choices_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        cd.network_plot(cd.synthesize(integrators(2), chain(2), 0.3), **arguments)


def test_strong_links_keep_their_labels_where_faint_ones_have_no_room():
    names = list(map(str, range(20)))
    links = [Link(i, j, f"w{i}.{j}", FAINT) for i in range(20) for j in range(20) if i != j]
    links[0] = Link(0, 1, "best", STRONG)
    written = texts(graph_plot(names, links, "choice"))
    assert {"best", "There is no room for 379 of the links' labels."} <= set(written)


def test_names_stay_text_in_png_and_svg():
    names = [r"$\bad{x}$", "<b>&_y", "the truck at the far end of the north-east depot, number 7"]
    real = cd.synthesize(integrators(3, names), np.ones((3, 3)), 0.2).realize()
    for figure in (real.plot(), real.agents[0].plot()):
        png, svg = io.BytesIO(), io.StringIO()
        assert_legible(figure)
        figure.savefig(png, format="png", dpi=30)
        with mpl.rc_context({"svg.fonttype": "none"}):
            figure.savefig(svg, format="svg")
        assert png.getvalue().startswith(b"\x89PNG")
        assert r"$\bad{x}$" in svg.getvalue()
        assert "&lt;b&gt;&amp;_y" in svg.getvalue()
        assert "number 7" in svg.getvalue()


def test_a_long_name_in_a_legend_does_not_squeeze_the_axes():
    widths = []
    for name in ("a", "a name that takes more than half of the usual width of a figure"):
        team = cd.Team(
            [ct.ss(0, 1, 1, 0)] * 2, [[2, -1], [-1, 2]], np.eye(2), 1, 1, names=[name, "b"]
        )
        plot = cd.finite_horizon(team, chain(2), 0.1, 0.3, dt=0.1).plot()
        plot.figure.draw_without_rendering()
        widths.append(plot.axes[0, 0].bbox.width)
    assert widths[1] == pytest.approx(widths[0], rel=0.02)
