import control as ct
import numpy as np
import pytest
from support import assert_close, s

import ctrl_delay as cd


@pytest.mark.parametrize("order", [1, 2, 3, 4, 7])
def test_pade_of_a_delay_is_the_pade_approximant(order):
    points = 1j * np.geomspace(0.1, 100, 9)
    assert_close(cd.pade(cd.delay(0.7), order)(points), ct.tf(*ct.pade(0.7, order))(points), 1e-11)


@pytest.mark.parametrize("order", [4, 30, 200])
def test_pade_of_a_short_delay_is_stable_and_all_pass(order):
    model = cd.pade(cd.delay(0.001), order)
    assert isinstance(model, ct.StateSpace)
    assert model.nstates == order
    assert model.poles().real.max() < 0
    assert_close(np.abs(model(1j * np.geomspace(1, 1e7, 30))), np.ones(30), 1e-10)


@pytest.mark.parametrize("A", [2.0, 0.0, -300.0])
def test_pade_of_an_fir_block_is_stable_and_converges(A):
    fir, points = cd.FIR(A, 1, 1, 1.0), 1j * np.linspace(0, 4, 9)
    for order, tolerance in ((8, 1e-3), (16, 1e-9)):
        model = cd.pade(fir, order)
        assert model.poles().real.max() < 0
        assert_close(model(points), fir(points), tolerance)


def test_pade_of_a_number_is_python_controls():
    assert cd.pade(0.5, 3) == ct.pade(0.5, 3)


@pytest.mark.parametrize(
    "system",
    [
        cd.delay(0.3),
        cd.delay(0.25),
        cd.delay(0.25) / (s + 1),
        (s + 3) / (s + 1) * cd.delay(0.037),
        1 / (s - 1) * cd.delay(0.26) * (2 + 1 / s) * cd.delay(0.17),
        (1 + cd.delay(0.44)) / s**2,
        cd.FIR(1, 1, 1, 0.35) / (s + 2),
        cd.combine_tf([[cd.delay(0.13) / (s + 1), 2], [1e-6 / s, cd.delay(0.71) / (s + 300)]]),
    ],
)
def test_sampling_without_a_loop_is_exact_for_fractional_delays(system):
    t = 0.1 * np.arange(30)
    sampled = ct.c2d(system, 0.1)
    assert isinstance(sampled, ct.StateSpace)
    assert sampled.dt == 0.1
    assert sampled.nstates <= 20
    assert_close(ct.step_response(sampled, t).outputs, cd.step_response(system, t).outputs, 1e-9)


@pytest.mark.parametrize(
    "loop",
    [
        cd.feedback(1 / s * cd.delay(0.737)),
        cd.feedback(cd.delay(0.737) * (1 / s)),
        cd.feedback(cd.FIR(0, 1, 1, 0.737), 1 / (s + 1)),
    ],
)
def test_sampling_a_loop_warns_and_is_of_second_order(loop):
    for dt in (0.1, 0.01):
        with pytest.warns(cd.DelayWarning, match="second order"):
            sampled = loop.sample(dt)
        t = np.arange(0, 6, dt)
        assert_close(
            ct.step_response(sampled, t).outputs, cd.step_response(loop, t).outputs, 0.3 * dt**2
        )


def test_tustin_follows_the_frequency_response():
    system = cd.feedback(cd.delay(0.333) / s)
    omega = np.array([0.1, 1, 3])
    assert_close(system.sample(0.01, "tustin")(np.exp(0.01j * omega)), system(1j * omega), 2e-4)
