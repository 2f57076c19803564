import control as ct
import numpy as np
import pytest
import scipy.special
from support import assert_same_roots, s

import ctrl_delay as cd


def lambert_roots(a, b, tau, count):
    """The rightmost roots of s + a + b exp(-s tau)."""
    roots = scipy.special.lambertw(-b * tau * np.exp(a * tau), np.arange(-count, count)) / tau - a
    return roots[np.argsort(-roots.real)]


def neutral(second):
    return 1 / (s - 0.25 + cd.delay(1) / 3 - 0.75 * s * cd.delay(1) + 0.5 * s * cd.delay(second))


@pytest.mark.parametrize(
    ("a", "b", "tau", "count"),
    [
        (0, 1, 1, 12),
        (0, 1, 1, 200),
        (1, 20, 10, 12),
        (1, 200, 0.01, 12),
        (-1, 2, 1e-5, 6),
        (5, -1, 20, 12),
        (1, 1e-9, 1, 8),
    ],
)
def test_poles_are_the_rightmost_lambert_branches(a, b, tau, count):
    poles = cd.feedback(1 / (s + a), b * cd.delay(tau)).poles(count)
    expected = lambert_roots(a, b, tau, 300)
    assert len(poles) >= max(count, (expected.real > 0).sum())
    assert np.sort_complex(poles.round(6)) == pytest.approx(
        np.sort_complex(expected[: len(poles)].round(6))
    )
    assert (np.abs(poles[:, None] - expected).min(axis=1) <= 1e-10 * np.abs(poles)).all()


def test_equal_loops_give_each_root_twice():
    loop = cd.feedback(cd.delay(1) / s)
    mixed = np.array([[1.0, 2], [3, -1]])
    coupled = cd.feedback(mixed * cd.append(1 / s, 1 / s) * cd.delay(1, 2) * np.linalg.inv(mixed))
    for system in (loop * loop, coupled):
        poles = system.poles(8)
        assert len(poles) == 8
        assert_same_roots(poles, lambert_roots(0, 1, 1, 5)[:4], 1e-9)


def test_unstable_root_at_a_far_resonance_is_found():
    loop = cd.feedback(-2e4 * s * cd.delay(1) / (s**2 + s + 1e8) / 1e4)
    poles = loop.poles()
    unstable = poles[poles.real > 0]
    assert (
        np.abs(unstable**2 + unstable + 1e8 - 2 * unstable * np.exp(-unstable)).max(initial=0)
        < 1e-4
    )
    assert cd.is_stable(loop) == (len(unstable) == 0)
    assert np.abs(np.abs(poles.imag) - 1e4).max() < 100


@pytest.mark.parametrize(
    ("gain", "stable"),
    [(1.57, True), (np.pi / 2, False), (1.571, False), (-1e-6, False), (1e-6, True)],
)
def test_stability_boundary_of_the_integrator_loop(gain, stable):
    assert cd.is_stable(cd.feedback(gain * cd.delay(1) / s)) is stable


def test_fir_blocks_add_no_hidden_modes():
    predictor = cd.feedback(1, 3 * cd.FIR(1, 1, 1, 1.0))
    loop = cd.feedback(cd.delay(1) / (s - 1) * predictor, 3 * np.e)
    assert cd.is_stable(loop)
    assert_same_roots(loop.poles(), [-2], 1e-9)


@pytest.mark.parametrize("second", [2, 2.05])
def test_fragile_neutral_system_is_never_called_stable(second):
    with pytest.warns(cd.DelayWarning, match="neutral"):
        assert not cd.is_stable(neutral(second))
    with pytest.warns(cd.DelayWarning, match="neutral"):
        x = neutral(second).poles()
    residual = x - 0.25 + np.exp(-x) / 3 - 0.75 * x * np.exp(-x) + 0.5 * x * np.exp(-second * x)
    assert np.abs(residual).max() < 1e-9


def test_strongly_stable_neutral_system_is_stable():
    assert cd.is_stable(cd.feedback(0.5 * (s + 2) / (s + 1) * cd.delay(1)))
    with pytest.warns(cd.DelayWarning, match="-0.346574"):
        poles = (0.5 / (1 + 0.5 * cd.delay(2))).poles(4)
    assert_same_roots(poles, np.log(0.5) / 2 + 0.5j * np.pi * np.array([1, -1, 3, -3]), 1e-9)


def test_zeros_of_series_and_parallel_delays():
    assert_same_roots(((s - 2) / (s + 1) ** 2 * cd.delay(1)).zeros(), [2], 1e-9)
    assert len(cd.delay(1).zeros()) == 0
    assert_same_roots(cd.FIR(0, 1, 1, 1.0).zeros(4), 2j * np.pi * np.array([1, -1, 2, -2]), 1e-9)
    tall = cd.combine_tf([[cd.delay(1)], [1 / (s + 2)]]) * ((s + 3) / (s + 1))
    assert_same_roots(tall.zeros(), [-3], 1e-9)
    assert cd.pole_zero_plot(cd.feedback(cd.delay(1) / s)).lines[0, 0][0].get_xdata().size == 12


@pytest.mark.parametrize(
    ("a", "h"), [(1, 1), (0.3, 0.2), (1, 1.5), (1, 1.5707), (2, 1e-6), (1e3, 1e-3)]
)
def test_h2_norm_of_the_delayed_integrator_loop(a, h):
    expected = np.cos(a * h) / (2 * a * (1 - np.sin(a * h)))
    assert cd.norm(1 / (s + a * cd.delay(h)), 2) ** 2 == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (cd.FIR(0, 1, 1, 2.0), 2.0),
        (cd.delay(50) * 1e4 / (s + 1e4), 5e3),
        ((1 + cd.delay(1)) / (s + 1), 1 + np.exp(-1)),
        (cd.delay(3) / (s**2 + 2e-5 * s + 1), 1 / 4e-5),
        (1 / (1 - 0.5 * cd.delay(1)) * cd.FIR(0, 1, 1, 1.0), 4 / 3),
    ],
)
def test_h2_norm_closed_forms(system, expected):
    assert cd.norm(system) ** 2 == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (cd.delay(3, 2), 1.0),
        (cd.delay(1) / (s**2 + 2e-4 * s + 1), 1 / (2e-4 * np.sqrt(1 - 1e-8))),
        (1 / (1 + 0.9 * cd.delay(1)), 10.0),
        (cd.delay(1) * s / (s + 1), 1.0),
        (cd.FIR(0, 1, 1, 2.0), 2.0),
        ((1 - cd.delay(1e3)) * 20 * s / (s**2 + 20 * s + 1e4), 2.0),
    ],
)
def test_h_infinity_norm_closed_forms(system, expected):
    assert cd.norm(system, "inf") == pytest.approx(expected, rel=1e-7)


def test_h_infinity_norm_of_a_loop_matches_a_fine_search():
    omega = np.linspace(1, 2, 2_000_001)
    expected = np.abs(1 / (1j * omega + 1.4 * np.exp(-1j * omega))).max()
    assert cd.norm(1 / (s + 1.4 * cd.delay(1)), "inf") == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("p", [2, "inf"])
@pytest.mark.parametrize("system", [1 / (s + 2 * cd.delay(1)), cd.delay(1) / s, ct.tf(1, [1, -1])])
def test_norms_of_unstable_systems_are_infinite(system, p):
    with pytest.warns(cd.DelayWarning, match="unstable"):
        assert cd.norm(system, p) == np.inf


def test_h2_norm_with_a_delayed_feedthrough_is_infinite():
    assert cd.norm(cd.delay(1) + 1 / (s + 1), print_warning=False) == np.inf
