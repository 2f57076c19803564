"""x' = -x(t - 1) beside other packages for delay equations."""

import contextlib
import math
import tempfile
import warnings

import control as ct
import numpy as np
import scipy.special
from harness import at_most, check, error, faster, in_turns, timed

import ctrl_delay as cd

T = np.linspace(0, 10, 101)


def by_steps(t):
    return 1 + sum(
        (-1) ** k * np.maximum(t - k + 1, 0) ** k / math.factorial(k) for k in range(1, 12)
    )


def fresh(count):
    """Systems that have done no work yet."""
    return [cd.feedback(ct.tf(1, [1, 0]), cd.delay(1)) for _ in range(count)]


def ours():
    loops = fresh(9)
    seconds, response = timed(lambda: cd.initial_response(loops.pop(), T, history=1), 9)
    check(response.outputs, by_steps(T), 1e-8)
    return seconds


def pathsim_peer():
    from pathsim import Connection, Simulation
    from pathsim.blocks import Delay, Function, Integrator, Scope
    from pathsim.solvers import RK4

    def run(dt):
        # Its delay starts empty, so the state is x - 1.
        x, late, rate, scope = Integrator(0.0), Delay(1.0), Function(lambda y: -1 - y), Scope()
        wires = [Connection(x, late, scope), Connection(late, rate), Connection(rate, x)]
        Simulation([x, late, rate, scope], wires, dt=dt, Solver=RK4, log=False).run(10)
        t, (y,) = scope.read()
        return error(y + 1, by_steps(t))

    # It interpolates the past linearly, so the error falls with the square of the step.
    steps = round(1.02 * 200 * (run(1 / 200) / 1e-8) ** 0.5)
    theirs, reached = timed(lambda: run(1 / steps), 1)
    check(1 + reached, 1, 1e-8)
    yield faster(f"x' = -x(t - 1) to 1e-8, beside pathsim (step 1/{steps})", ours(), theirs, 20)


def jitcdde_peer():
    from jitcdde import jitcdde, t, y

    def compiled():
        equation = jitcdde([-y(0, t - 1)], verbose=False)
        equation.compile_C(simplify=False)
        return equation

    def run(equation, tolerance):
        equation.purge_past()
        equation.constant_past([1.0])
        equation.set_integration_parameters(atol=tolerance, rtol=tolerance, first_step=1e-3)
        equation.adjust_diff(1e-10)
        return [1.0, *(equation.integrate(time)[0] for time in T[1:])]

    # Its build reads any project file in the working directory.
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        equation = compiled()
        tolerance = next(
            k for k in 10.0 ** -np.arange(6, 14) if error(run(equation, k), by_steps(T)) < 1e-8
        )
        cold, x = timed(lambda: run(compiled(), tolerance))
        warm, _ = timed(lambda: run(equation, tolerance))
    check(x, by_steps(T), 1e-8)
    seconds = ours()
    yield faster("x' = -x(t - 1) to 1e-8, beside jitcdde with its compilation", seconds, cold, 20)
    yield faster("  the same, once it is compiled", seconds, warm, 0)


def qpmr_peer():
    import qpmr

    upper, loops = scipy.special.lambertw(-1, np.arange(6)), fresh(50)
    arguments = np.array([[0, 1], [1, 0.0]]), np.array([0, 1.0])
    # It needs a region, and gets a tight one around the upper six.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (seconds, roots), (theirs, (found, _)) = in_turns(
            lambda: loops.pop().poles(12),
            lambda: qpmr.qpmr(*arguments, region=(-4, 1, 0, 35), e=1e-9),
            50,
        )
    check(roots[roots.imag > 0], upper, 1e-9)
    check(found[np.argsort(found.imag)], upper, 1e-9)
    yield at_most("Its 12 rightmost roots, beside qpmr", seconds, theirs, 1)


JOBS = [pathsim_peer, jitcdde_peer, qpmr_peer]
