"""A design's runners under noise, on a network and a plant that are not the model's."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._base import arrays, limits
from .._base.errors import warn
from .._running.onboard import FillName, onboard_of, require_clock
from .._running.runs import initial_states
from .._running.scenario import Scenario
from .._running.trials import run_trials, stage_cost
from .._team.design import Design, solution_of
from .._team.team import Matrix
from . import conditions, stationary
from .monte_carlo_result import MonteCarlo
from .true_agents import Plant, read_plant

PerAgent = ArrayLike | Sequence[ArrayLike] | Mapping[str | int, ArrayLike]
Load = ArrayLike | Callable[[float], ArrayLike]


def _samples(seconds: float, name: str, tick: float) -> int:
    count = arrays.duration(seconds, name) / tick
    replace(limits.STEPS, remedy=f"Shorten the {name}, and take more runs.").check(count)
    return round(count)


def _stationary_study(
    design: Design,
    scenario: Scenario,
    filling: tuple[FillName, float | None, float | None],
    times: tuple[float, float | None],
    runs: int,
    rng: np.random.Generator,
) -> MonteCarlo:
    solution = solution_of(design)
    tick = solution.problem.time.tick
    duration, warmup = times
    if (steps := _samples(duration, "duration", tick)) < 1:
        raise ValueError(f"duration must be at least one sample of {tick:g} s")
    memory = stationary.settling_ticks(solution)
    start = memory if warmup is None else _samples(warmup, "warmup", tick)
    if warmup is not None and start >= steps:
        raise ValueError("warmup must be shorter than the duration, which includes it")
    edges = stationary.spans(steps, start)
    with_shortfall = scenario.limits is not None and scenario.anti_windup
    onboards = [onboard_of(solution, i, *filling, with_shortfall) for i in range(len(design.team))]
    trials = run_trials(scenario, onboards, stage_cost(scenario.problem), edges, runs, rng)
    if stationary.has_diverged(trials, edges, design.cost):
        warn(
            "a run diverged, so the cost is infinite: with this plant, these limits and this "
            "network the loop is not stable. Look at the plot, and at design.margins()"
        )
        estimate = stationary.Estimate(math.inf, math.inf, int(edges[0]))
    else:
        skip = 0 if warmup is not None else stationary.transient_spans(trials, edges, memory)
        estimate = stationary.estimate(trials.costs[skip:], edges[skip:], start, memory, tick)
    return MonteCarlo(scenario.problem, trials, estimate)


def monte_carlo(
    design: Design,
    duration: float,
    runs: int,
    loss: float | Matrix = 0,
    jitter: float = 0,
    fill: FillName = "hold",
    seed: int | np.random.Generator | None = None,
    *,
    latency: float | Matrix | None = None,
    message_period: float | None = None,
    hold: float | None = None,
    fade: float | None = None,
    saturation: PerAgent | tuple[PerAgent, PerAgent] | None = None,
    anti_windup: bool = True,
    plant: Plant | None = None,
    input_delay: PerAgent | None = None,
    output_delay: PerAgent | None = None,
    loads: Load | Sequence[Load] | Mapping[str | int, Load] | None = None,
    initial_state: ArrayLike | Mapping[str | int, ArrayLike] | None = None,
    warmup: float | None = None,
) -> MonteCarlo:
    """Run a discrete design's runners many times at once, with the team's noise.

    An argument that is *per agent* is one value for all, a list with one for each agent, or a dict
    by name. An agent's value is one number, or has one for each of its inputs.

    Parameters
    ----------
    design : Design
        In discrete time, as for `team.sample(dt)`.
    duration : float
        The seconds of each run, the warm-up included.
    runs : int
        The number of independent runs.
    loss : float or array_like, optional
        The probability that a message is dropped, independently for each sender, receiver and
        sample. In a matrix, `loss[i, j]` is for all the way from agent j to agent i.
    jitter : float, optional
        A message's transit time is uniform within this many seconds of its latency. One that is
        early waits for its design time, and one that is late is lost. So a design whose delay is
        the latency itself loses half; design for the latency plus the jitter.
    fill : {"hold", "zero"}, optional
        What stands in for a missing message, as in `AgentController.runner`.
    seed : int or numpy.random.Generator, optional
        With one seed and one number of runs, the noise is the same whatever the network does.
    latency : float or array_like, optional
        The true mean delay, given as `delay` is to `synthesize`. The default is that `delay`.
    message_period : float, optional
        The seconds between two messages, if that is more than a sample. The rest are missing.
    hold, fade : float, optional
        As in `AgentController.runner`.
    saturation : per agent, or a tuple of two such, optional
        The largest magnitude of a command, or the tuple `(lowest, highest)`.
    anti_windup : bool, optional
        Whether the runners are told what was `applied`.
    plant : Team, or systems per agent, optional
        The true agents: linear, with or without dead time, or from `control.nlsys`; continuous, or
        on the design's clock. Their first states are the model's, unless the cost is on the outputs
        and the noise enters with the inputs. A system keeps the model's noise, bias and any dead
        time that it lacks; a `Team` brings its own. The weights are always the design's.
    input_delay, output_delay : per agent, optional
        The true dead times in seconds, in place of the plant's.
    loads : per agent, optional
        A constant or a function of time that is added to the applied input, as a grade is. The
        cost weights the sum.
    initial_state : array_like or dict, optional
        The true x at time zero, of the team or of some agents by name. The runners start at rest.
    warmup : float, optional
        The seconds to leave out of the cost. The default is five of the nominal loop's slowest time
        constants, and more after a start far from rest.

    Returns
    -------
    MonteCarlo
        It warns if a run diverges.

    Examples
    --------
    >>> import control as ct, ctrl_delay as cd
    >>> team = cd.Team([ct.ss(0, 1, 1, 0)] * 2, [[2, -1], [-1, 2]], [[1, 0], [0, 1]], 1, 0.1)
    >>> design = cd.synthesize(team.sample(0.1), [[0, 1], [1, 0]], 0.3)
    >>> study = cd.monte_carlo(design, duration=30, runs=200, seed=0)
    >>> abs(study.cost - design.cost) < 4 * study.standard_error
    True
    """
    solution = solution_of(design)
    problem = solution.problem
    require_clock(problem.time)
    true, nonlinear = read_plant(plant, input_delay, output_delay, problem)
    scenario = Scenario(
        true,
        nonlinear,
        mean=np.concatenate(initial_states(true.names, true.nstates, initial_state)),
        load=conditions.read_load(loads, problem),
        limits=conditions.read_limits(saturation, problem),
        anti_windup=bool(anti_windup),
        loss=conditions.read_loss(loss, jitter, latency, problem, solution.network),
        period=conditions.read_period(message_period, problem.time),
    )
    count = arrays.whole_number(runs, "runs", least=1)
    rng = np.random.default_rng(seed)
    return _stationary_study(design, scenario, (fill, hold, fade), (duration, warmup), count, rng)
