import control as ct
import numpy as np
import pytest
import scipy.optimize
from support import assert_close, s

import ctrl_delay as cd


@pytest.mark.parametrize("omega", [np.geomspace(0.01, 100, 7), np.array([3.0, 50, 51]), None])
def test_phase_is_right_on_any_grid(omega):
    system = cd.delay(100) / (s + 1)
    for draw in (cd.bode_plot, lambda *given: ct.frequency_response(*given).plot()):
        plot = draw(system, omega)
        w, phase = plot.lines[1, 0][0].get_data()
        assert_close(phase, np.degrees(-100 * w - np.arctan(w)), 1e-12)
        assert plot.axes[1, 0].get_ylim()[0] <= phase.min()
        plot.figure.clear()
    assert_close(cd.nichols_plot(system, omega).lines[0][0].get_xdata(), phase, 1e-12)


def test_phase_of_parallel_paths_follows_the_stronger():
    omega = np.array([0.5, 30, 700])
    system = (0.5 * cd.delay(1) + cd.delay(7)) / s**2
    expected = -np.pi - 7 * omega + np.angle(1 + 0.5 * np.exp(6j * omega))
    assert_close(cd.bode_plot(system, omega, deg=False).lines[1, 0][0].get_ydata(), expected, 1e-12)


def test_default_range_covers_the_dynamics_and_the_delay():
    omega = ct.frequency_response(cd.delay(1e-3) / (100 * s + 1)).omega
    assert omega[0] <= 1e-3
    assert omega[-1] >= 1e4


def test_plain_and_delay_systems_share_a_figure_and_channels_go_by_name():
    G = ct.ss(-np.eye(2), np.eye(2), [[1, 2], [3, 4]], 0, inputs=["a", "b"], outputs=["c", "d"])
    late = cd.DelaySystem(G * cd.delay(1, 2), inputs=["a", "b"], outputs=["c", "d"])
    omega = np.array([1.0, 10, 100])
    lines = cd.bode_plot([late, G], omega, inputs="b", outputs="d").lines
    assert_close(lines[0, 0][0].get_ydata(), 4 / np.hypot(1, omega), 1e-12)
    assert_close(lines[1, 0][1].get_ydata() - lines[1, 0][0].get_ydata(), np.degrees(omega), 1e-12)
    first, second = cd.singular_values_plot([late, G], omega).lines
    assert_close(first[0].get_ydata(), second[0].get_ydata(), 1e-12)


def test_names_stay_text_in_plots():
    system = cd.delay(1, name=r"$\nope$")
    for draw in (cd.bode_plot, cd.nichols_plot, cd.singular_values_plot):
        figure = draw(system).figure
        figure.canvas.draw()
        assert r"\$\nope\$" in figure._suptitle.get_text()
        figure.clear()


@pytest.mark.parametrize(
    ("loop", "count"),
    [
        (0.5 * cd.delay(0.1) / (s**2 + 1), 2),
        (20 * cd.delay(10) / (s + 1), 64),
        (cd.delay(1) / s, 0),
        (2 * cd.delay(1) / s, 2),
        (cd.delay(0.1) / s**2, 2),
        ((s + 0.1) * cd.delay(0.1) / s**2, 0),
        (2 * cd.delay(0.1) / (s - 1), -1),
        (0.5 * cd.delay(1), 0),
    ],
)
def test_encirclements(loop, count):
    response = cd.nyquist_response(loop)
    assert response.count == count
    # The curve that is drawn must tell the same story.
    turns = -np.diff(np.unwrap(np.angle(1 + response.response))).sum() / np.pi
    assert turns == pytest.approx(count, abs=0.2)
    assert cd.nyquist_plot([loop, 1 / (s + 1)]).lines.shape[0] == 2


def test_endless_encirclements_are_refused():
    with pytest.raises(ValueError, match="for ever"):
        cd.nyquist_response(2 * cd.delay(1))


def test_margins_of_first_order_loops():
    assert cd.margin(2 * cd.delay(1) / (5 * s + 1)) == pytest.approx(
        (4.251212, 100.15216, 1.688683, 0.346410), rel=1e-6
    )
    loop = 200 * cd.delay(0.01) / (s + 1)
    gm, pm, wpc, _ = cd.margin(loop)
    assert (gm, wpc) == pytest.approx((0.788584, 157.7137), rel=1e-6)
    assert pm < 0
    assert not cd.is_stable(cd.feedback(loop))
    assert cd.delay_margin(loop) == 0


@pytest.mark.parametrize(("gain", "tau"), [(1, 1), (1e-6, 1), (1e3, 1e-7), (1e-3, 1e3)])
def test_margins_of_the_integrator_loop_at_any_scale(gain, tau):
    loop, wpc = gain * cd.delay(tau) / s, np.pi / 2 / tau
    assert cd.margin(loop) == pytest.approx(
        (wpc / gain, 90 - np.degrees(gain * tau), wpc, gain), rel=1e-10
    )
    assert cd.delay_margin(loop) == pytest.approx(np.pi / 2 / gain - tau, rel=1e-10)


def test_all_crossings_are_listed():
    gm, pm, sm, wpc, wgc, _ = cd.stability_margins(cd.delay(1) / s, returnall=True)
    assert_close(wpc, np.arange(np.pi / 2, 100, 2 * np.pi), 1e-12)
    assert_close(gm, wpc, 1e-12)
    assert len(pm) == len(wgc) == 1
    w = np.linspace(0.5, 3, 1_000_001)
    assert sm.min() == pytest.approx(np.abs(1 + np.exp(-1j * w) / (1j * w)).min(), rel=1e-9)


def test_delay_margin_takes_the_crossing_at_a_resonance():
    loop = 0.1 / s + 0.02 * s / (s**2 + 0.01 * s + 100)
    extra = cd.delay_margin(loop)
    assert cd.is_stable(cd.feedback(loop * cd.delay(0.999 * extra)))
    assert not cd.is_stable(cd.feedback(loop * cd.delay(1.001 * extra)))
    assert cd.delay_margin(0.5 / (s + 1)) == np.inf
    assert cd.delay_margin(2 * (s + 2) / (s + 1)) == 0


def test_bandwidth_ignores_dead_time_and_sees_an_fir_block():
    assert ct.bandwidth(cd.delay(1) / (s + 1e3)) == pytest.approx(1e3 * np.sqrt(10**0.3 - 1))
    expected = scipy.optimize.brentq(lambda w: np.sinc(w / 2 / np.pi) - 10**-0.15, 1, 4)
    assert cd.bandwidth(cd.FIR(0, 1, 1, 1.0)) == pytest.approx(expected)


def test_bode_plot_shows_exact_margins():
    plot = cd.bode_plot(2 * cd.delay(1) / (5 * s + 1), display_margins=True)
    assert "Gm = 4.25 (at 1.69 rad/s), Pm = 100 deg" in plot.axes[0, 0].get_title()


def test_kernel_plot_draws_the_kernel():
    t, h = cd.FIR(-2, 1, 3, 1.0).plot().lines[0, 0][0].get_data()
    assert_close(h, 3 * np.exp(-2 * t), 1e-13)


def test_output_names_stay_inside_a_bode_figure():
    # A gain that spans less than a decade has wide tick labels.
    system = np.array([[1.0], [0.4]]) * (cd.delay(1) / (s + 1))
    figure = cd.bode_plot(system, omega_limits=[0.1, 2]).figure
    edges = [text.get_window_extent().x0 for text in figure.texts if "To " in text.get_text()]
    assert len(edges) == 2
    assert min(edges) > 0
