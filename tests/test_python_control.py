"""python-control's own functions on delay systems, and our namesakes on plain ones."""

import contextlib
import inspect
import warnings

import control as ct
import numpy as np
import pytest
from support import ROOT, assert_close, assert_same_roots, s

import ctrl_delay as cd

G = ct.ss(2 / (s + 1))
D = cd.feedback(0.6 / (s * (s + 1)) * cd.delay(1))
FINE = cd.pade(D, 16)
W, T = np.array([0.1, 1, 3]), np.linspace(0, 5, 11)


def values(system):
    if isinstance(system, list):
        return [values(each) for each in system]
    return system.frdata if isinstance(system, ct.FRD) else system(1j * W, squeeze=False)


def drawn(plot):
    return [np.r_[line.get_ydata()] for cell in plot.lines.flat for line in cell]


# What each function that takes a delay system gives, in a form to compare with a Padé model's.
DIRECT = {
    "append": lambda X: values(ct.append(X, G)),
    "bandwidth": ct.bandwidth,
    "bode_plot": lambda X: drawn(ct.bode_plot([X, G], np.geomspace(0.1, 3, 50), label=["X", "G"])),
    "damp": lambda X: np.sort(ct.damp(X, doprint=False)[0])[:3],
    "dcgain": ct.dcgain,
    "evalfr": lambda X: ct.evalfr(X, 1 + 2j),
    "feedback": lambda X: [values(ct.feedback(X, G)), values(ct.feedback(ct.frd(G, W), X))],
    "frd": lambda X: values(ct.frd(X, W)),
    "frequency_response": lambda X: values(ct.frequency_response([X, G], W)),
    "isctime": lambda X: 1.0 * ct.isctime(X),
    "isdtime": lambda X: 1.0 + ct.isdtime(X),
    "issiso": lambda X: 1.0 * ct.issiso(X),
    "negate": lambda X: values(ct.negate(X)),
    "parallel": lambda X: [values(ct.parallel(H, X)) for H in (G, ct.tf(G), ct.frd(G, W))],
    "pole_zero_map": lambda X: ct.pole_zero_map(X).poles.real.max(),
    "poles": lambda X: ct.poles(X).real.max(),
    "series": lambda X: [values(ct.series(H, X)) for H in (G, ct.tf(G), ct.frd(G, W))],
    "singular_values_plot": lambda X: drawn(ct.singular_values_plot([X, G], W)),
    "singular_values_response": lambda X: values(ct.singular_values_response(X, W)),
}
ALIASES = {"bode", "freqresp", "c2d"}
TESTED_BELOW = {"sample_system", "zeros"}

# These only name a system or its time base, or take any object without looking at it.
INDIFFERENT = {
    "common_timebase",
    "iosys_repr",
    "issys",
    "timebase",
    "nlsys",
    "phase_plot",
    "suptitle",
}


@pytest.mark.parametrize("name", DIRECT)
def test_what_works_directly_gives_the_right_answer(name):
    ours = DIRECT[name](D)
    ct.freqplot.plt.close("all")
    assert_close(ours, DIRECT[name](FINE), 1e-8)


def test_zeros_and_sampling_work_directly():
    system = (s + 2) / (s + 1) ** 2 * cd.delay(0.25)
    assert_same_roots(ct.zeros(system), [-2], 1e-9)
    assert_close(
        ct.step_response(ct.c2d(system, 0.5), T).outputs, cd.step_response(system, T).outputs, 1e-9
    )


def test_every_other_function_refuses_a_delay_system():
    calls = [(D,), (D, W), (D, 1), (D, G), ([D, G],), ([[D, G]],), (D, T, 1), (D, 1, 1), (D, [0])]
    # Only where the second argument is meant to be a system too.
    pairs = {"augw", "gangof4_response", "gangof4_plot", "mixsyn", "rootlocus_pid_designer"}
    accepted = set()
    for name, function in inspect.getmembers(ct, inspect.isfunction):
        if name.startswith(("_", "use_", "set_", "reset_")) or name in {
            *DIRECT,
            *ALIASES,
            *TESTED_BELOW,
            *INDIFFERENT,
        }:
            continue
        for arguments in calls + [(G, D), (ct.tf(G), D)] * (name in pairs):
            with contextlib.suppress(Exception), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                function(*arguments)
                accepted.add(name)
        ct.freqplot.plt.close("all")
    assert not accepted


@pytest.mark.parametrize(
    "call",
    [
        lambda: ct.feedback(G, D),
        lambda: ct.feedback(ct.tf(G), D),
        lambda: ct.rss(2, 2, 2).lft(D),
        lambda: ct.ss(D),
        lambda: ct.nyquist_response(D),
        lambda: ct.step_response(D),
        lambda: ct.interconnect([D, G]),
        lambda: G.append(D),
    ],
)
def test_a_system_never_loses_its_delay_silently(call):
    with pytest.raises((TypeError, ValueError, AttributeError)):
        call()


def test_frequency_data_opens_the_functions_that_take_it():
    omega, L = np.geomspace(0.01, 10, 400), 0.6 / (s * (s + 1)) * cd.delay(1)
    gang = ct.gangof4_response(ct.frd(L, omega), ct.frd(G, omega), omega)
    assert_close(
        gang.frdata[0, 0], L(1j * omega) * G(1j * omega) / (1 + (L * G)(1j * omega)), 1e-10
    )


def test_the_manual_lists_every_function_that_works_directly():
    page = (ROOT / "docs" / "python-control.md").read_text()
    assert [name for name in {*DIRECT, *TESTED_BELOW} if f"`ct.{name}`" not in page] == []


P = 4 * (s + 3) / ((s + 1) * (s**2 + s + 4))
NAMESAKES = {
    "append": lambda m, X: values(m.append(X, G)),
    "bandwidth": lambda m, X: m.bandwidth(X),
    "bode_plot": lambda m, X: drawn(m.bode_plot(X, W)),
    "combine_tf": lambda m, X: values(m.combine_tf([[X if m is cd else ct.tf(X), ct.tf(G)]])),
    "feedback": lambda m, X: values(m.feedback(G, X, sign=1)),
    "forced_response": lambda m, X: m.forced_response(X, T=T, U=np.sin(T)).outputs,
    "impulse_response": lambda m, X: m.impulse_response(X, T).outputs,
    "initial_response": lambda m, X: m.initial_response(X, T, X0=[1, 2, 3]).outputs,
    "margin": lambda m, X: m.margin(3 * X / (s + 5)),
    "nichols_plot": lambda m, X: drawn(m.nichols_plot(X, W)),
    "norm": lambda m, X: [m.norm(X, 2), m.norm(X, "inf")],
    "nyquist_response": lambda m, X: 1.0 + m.nyquist_response(30 * X / (s + 5)).count,
    "parallel": lambda m, X: values(m.parallel(X, G)),
    "poles": lambda m, X: np.sort_complex(m.poles(X)),
    "sample_system": lambda m, X: values(m.sample_system(X, 0.1)),
    "series": lambda m, X: values(m.series(X, G)),
    "singular_values_plot": lambda m, X: drawn(m.singular_values_plot(X, W)),
    "stability_margins": lambda m, X: m.stability_margins(3 * X / (s + 5)),
    "step_info": lambda m, X: list(m.step_info(X).values()),
    "step_response": lambda m, X: m.step_response(X).outputs,
    "zeros": lambda m, X: m.zeros(X),
}


@pytest.mark.parametrize("name", NAMESAKES)
@pytest.mark.parametrize("ours", [ct.ss(P), ct.ss(P) * cd.delay(0)], ids=["plain", "zero delay"])
def test_without_delay_a_namesake_agrees_with_python_control(name, ours):
    expected = NAMESAKES[name](ct, ct.ss(P))
    ct.freqplot.plt.close("all")
    assert_close(NAMESAKES[name](cd, ours), expected, 1e-6)


def test_without_delay_the_time_points_may_still_be_uneven():
    t = np.array([0, 0.1, 1.7])
    assert_close(cd.step_response(G, t).outputs, 2 - 2 * np.exp(-t), 1e-9)
