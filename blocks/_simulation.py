"""One call from a design to its simulated response."""

from collections.abc import Mapping
from typing import Any

import control as ct
import numpy as np

from .._base import limits
from .._base.arrays import Array, real_array, samples, slices, time_points
from .._base.progress import progress_bar
from .._core import legendre
from .._team.design import Design, solution_of
from .._team.team import Team, problem_of
from ._disturbance import Disturbance
from ._network import build

# Past this many of the fastest time constants in a run, an implicit method is the cheaper.
_STIFF = 10_000


class _Probe:
    """Reads every named signal at the time points, from the polynomial of each solver step."""

    def __init__(self, plugs: Mapping[str, Any], times: Array, bar: Any) -> None:
        self._plugs, self._times, self._bar = list(plugs.values()), times, bar
        parts = slices(np.size(plug.block.outport_value(plug.port)) for plug in self._plugs)
        limits.STORED.check(parts[-1].stop * len(times))
        self._values = np.full((parts[-1].stop, len(times)), np.nan)
        self.signals = {name: self._values[part] for name, part in zip(plugs, parts)}

    def read(self) -> Array:
        return np.hstack([plug.block.outport_value(plug.port) for plug in self._plugs])

    def record(self, nodes: Array, values: Array) -> None:
        start, stop, slack = nodes[0], nodes[-1], 1e-12 * self._times[-1]
        inside = slice(*np.searchsorted(self._times, [start - slack, stop + slack]))
        local = np.clip((self._times[inside] - start) / (stop - start), 0, 1)
        weights = legendre.basis(local, len(nodes)) @ legendre.lobatto_fit(len(nodes))[1]
        self._values[:, inside] = (weights @ values).T
        self._bar.update(stop - start)


def _disturbance(size: int, times: Array, w: Any, noise: Any, seed: Any) -> Disturbance:
    elapsed = times - times[0]
    table = None if w is None or callable(w) else real_array(w, "w")
    if table is not None:
        table = table[:, None] if table.shape == (size,) else table
        table = samples(table, size, len(times), "w")
    level = real_array(seed is not None if noise is None else noise, "noise")
    if level.size != 1 or level < 0:
        raise ValueError("noise must be True, False, or one factor on the noise's amplitude")
    if level:
        white = np.random.default_rng(seed).standard_normal((size, len(times)))
        table = (0 if table is None else table) + level * white / np.sqrt(np.gradient(times))
    return Disturbance(size, (lambda t: w(t + times[0])) if callable(w) else None, elapsed, table)


def _method(design: Design, horizon: float) -> str:
    solution = solution_of(design)
    regulators = {own for r in solution.reactions for own in (r.last, r.source.regulator)}
    loops = [own.agent.A + own.kalman.L @ own.agent.C for own in solution.local]
    modes = [*map(np.linalg.eigvals, loops), *(regulator.modes for regulator in regulators)]
    return "Radau" if -np.concatenate(modes).real.min() * horizon > _STIFF else "RK45"


def _response(team: Team, times: Array, signals: dict[str, Array]) -> Any:
    problem = problem_of(team)
    for kind in ("u", "y", "applied"):
        signals[kind] = np.vstack([signals[f"{name}.{kind}"] for name in team.names])
    signals["x"] = np.vstack([signals[f"{n}.x"][:k] for n, k in zip(team.names, team.nstates)])
    response = ct.TimeResponseData(
        times,
        signals["z"],
        signals["x"],
        signals["w"],
        output_labels=list(problem.z_labels),
        state_labels=problem.labels("states"),
        input_labels=list(problem.w_labels),
        title="Simulation of the network",
        sysname="network",
        plot_inputs=False,
    )
    response.signals = signals
    return response


def simulate(
    design: Design,
    timepts: Any,
    w: Any = None,
    form: str | None = None,
    *,
    initial_state: Any = 0.0,
    noise: float | None = None,
    seed: Any = None,
    plants: Any = None,
    actuators: Any = None,
    link_delays: Mapping[tuple[Any, Any], float] | None = None,
    rtol: float | None = None,
    method: str | None = None,
) -> Any:
    """Run `network_diagram` with bdsim's solver. The arguments that they share mean the same.

    Parameters
    ----------
    timepts : array_like
        Rising times. The run starts at the first; they do not affect its accuracy.
    w : callable or array_like, optional
        The disturbances: a function of time, a constant vector, or samples with shape
        (disturbance, time), which are joined by straight lines.
    noise : bool or float, optional
        Add the white noise that the design assumes, times this factor, sampled at `timepts`.
        The default is to add it if there is a `seed`.
    seed : int or numpy.random.Generator, optional
    rtol, method : optional
        For `scipy.integrate.solve_ivp`. The defaults follow the form and the stiffness.

    Returns
    -------
    TimeResponseData
        Its outputs are z, its states x and its inputs w. Its `signals` holds every signal of the
        diagram by name, with shape (entry, time), and the whole team's as `"x"`, `"y"`, `"u"` and
        `"applied"` (u after the actuators).

    Examples
    --------
    >>> run = blocks.simulate(design, np.linspace(0, 1, 11), initial_state={"lead": [1, 0]})
    >>> run.signals["follow.nu_tilde_from_lead"].shape
    (1, 11)
    """
    problem, times = solution_of(design).problem, time_points(timepts)
    if rtol is not None and not 1e-13 <= rtol <= 1e-2:
        raise ValueError(f"rtol must be between 1e-13 and 1e-2, not {rtol!r}")
    disturbance = _disturbance(len(problem.w_labels), times, w, noise, seed)
    bd = build(design, form, disturbance, times[0], initial_state, plants, actuators, link_delays)
    horizon = float(times[-1] - times[0])
    settings = {"method": method or _method(design, horizon)} | ({"rtol": rtol} if rtol else {})
    layout = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"
    with progress_bar("simulating", total=horizon * (1 + 1e-9), bar_format=layout) as bar:
        probe = _Probe(bd.signals, times - times[0], bar)
        bd.signals["w"].block.probe = (probe.read, probe.record)
        try:
            bd.runtime.run(bd, horizon, solver_args=settings, check=False)
        except RuntimeError as error:
            # bdsim wraps what a user's function raises in a "Fatal failure".
            raise error.__cause__ or error from None
    return _response(design.team, times, probe.signals)
