"""The whole team as a bdsim diagram."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from bdsim.blocks import Null

from .._base.arrays import Array, slices, vector
from .._controllers import forms
from .._team.design import Design, solution_of
from .._team.realization import Realization
from .._team.team import Team, problem_of
from ._disturbance import Disturbance, DisturbanceBlock
from ._plant import Body, MapBlock, PlantBlock, body_of, require_size
from ._ports import free_name
from ._runtime import new_diagram
from ._settings import TOLERABLE, accuracy_for
from .linear import StateSpace
from .subsystems import Agent


def _name(team: Team, key: Any) -> str:
    if isinstance(key, Integral) and -len(team) <= int(key) < len(team):
        return team.names[int(key)]
    if key not in team.names:
        raise ValueError(f"there is no agent {key!r}; the names are {team.names}")
    return key


def _each(team: Team, given: Any) -> list[Any]:
    """An entry for each agent, from one for all, a list, or a dict by name or position."""
    if isinstance(given, Mapping):
        by_name = {_name(team, key): value for key, value in given.items()}
        return [by_name.get(name) for name in team.names]
    if not isinstance(given, list | tuple):
        return [given] * len(team)
    if len(given) != len(team):
        raise ValueError(f"a list needs an entry for each of the {len(team)} agents; or use a dict")
    return list(given)


def _initial_states(team: Team, bodies: list[Body], given: Any) -> list[Array]:
    sizes = [body.nstates for body in bodies]
    if not isinstance(given, Mapping):
        x0 = vector(given, sum(sizes), "initial_state")
        return [x0[part] for part in slices(sizes)]
    return [
        vector(0.0 if x0 is None else x0, size, f"the initial state of {name!r}")
        for name, size, x0 in zip(team.names, sizes, _each(team, given))
    ]


def _incoming(team: Team, link_delays: Any) -> dict[str, dict[str, Any]]:
    """The changed delays by receiver, and then by sender."""
    found: dict[str, dict[str, Any]] = {name: {} for name in team.names}
    if not isinstance(link_delays, Mapping | None):
        raise TypeError("link_delays must be a dict, as in {(sender, receiver): seconds}")
    for pair, seconds in (link_delays or {}).items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise TypeError(f"a key of link_delays must be (sender, receiver), not {pair!r}")
        found[_name(team, pair[1])][_name(team, pair[0])] = seconds
    return found


def _add_body(
    bd: Any, team: Team, i: int, body: Body, x0: Array, actuator: Any, agent: Any
) -> None:
    """Close the loop of one agent's controller over its actuator, plant and sensor."""
    noise, name, n = problem_of(team).agents[i].noise, team.names[i], team.nstates[i]
    own, B1, D21 = noise.w, noise.B1, noise.D21
    B1, applied, rest = np.pad(B1, ((0, len(x0) - n), (0, 0))), agent[0], np.zeros(team.ncon[i])

    def named(role: str) -> dict[str, Any]:
        return {"name": free_name(f"{name}.{role}", bd), "bd": bd}

    def measure(t: float, given: Array) -> Array:
        return np.ravel(body.sensor(t, given[: len(x0)])) + D21 @ given[len(x0) :]

    require_size(body.dynamics(0.0, x0.copy(), rest.copy()), len(x0), f"x' of agent {name!r}")
    if actuator is not None:
        if not callable(actuator):
            raise TypeError("an actuator is a function of u, such as lambda u: np.clip(u, -1, 1)")
        require_size(actuator(rest.copy()), len(rest), f"the actuator's output for {name!r}")
        applied = MapBlock(lambda t, u: actuator(u), [len(rest)], len(rest), **named("actuator"))[0]
        bd.connect(agent[0], applied.block)
    plant = PlantBlock(body.dynamics, B1, len(rest), x0, **named("plant"))
    sensor = MapBlock(measure, [len(x0), len(own)], len(D21), **named("sensor"))
    plant.picks[1] = sensor.picks[1] = own
    bd.connect(applied, plant[0])
    bd.connect(plant[0], sensor[0])
    bd.connect(bd.signals["w"], plant[1], sensor[1])
    bd.connect(sensor[0], agent[0])
    plugs = {"x": plant[0], "y": sensor[0], "applied": applied if actuator else agent.signals["u"]}
    plugs |= agent.signals
    bd.signals |= {f"{name}.{signal}": plug for signal, plug in plugs.items()}


def _add_cost(bd: Any, team: Team) -> None:
    sizes = [*team.nstates, *team.ncon]
    cost = StateSpace(problem_of(team).cost.factor, insizes=sizes, name=free_name("z", bd), bd=bd)
    cost.picks = [slice(size) for size in sizes]
    keys = [f"{name}.{signal}" for signal in ("x", "applied") for name in team.names]
    for port, key in enumerate(keys):
        bd.connect(bd.signals[key], cost[port])
    bd.connect(cost, Null(name=free_name("z_end", bd), bd=bd))
    bd.signals["z"] = cost[0]


def build(
    design: Design,
    form: str | None,
    w: Disturbance,
    origin: float,
    initial_state: Any,
    plants: Any,
    actuators: Any,
    link_delays: Any,
) -> Any:
    """The compiled diagram, whose time zero is the time `origin` of the user's plants."""
    w(0.0)  # Inside bdsim, a w of the wrong size would give no clear error.
    team, solution = design.team, solution_of(design)
    if solution.problem.has_dead_time or solution.problem.has_bias:
        raise ValueError("the diagram has no blocks for dead time or bias; use design.closed_loop")
    chosen = forms.choose(solution, form, TOLERABLE)
    real = Realization(chosen)
    bodies = [
        body_of(a, own, origin) for a, own in zip(solution.problem.agents, _each(team, plants))
    ]
    states, incoming = _initial_states(team, bodies, initial_state), _incoming(team, link_delays)
    bd = new_diagram("network")
    accuracy = accuracy_for(solution, states, chosen.amplification)
    bd.signals = {"w": DisturbanceBlock(w, accuracy, name="w", bd=bd)[0]}
    agents = [
        Agent(agent, incoming[agent.name], name=free_name(agent.name, bd), bd=bd)
        for agent in real.agents
    ]
    sent = {key: agent[port] for agent in agents for port, key in enumerate(agent.gives)}
    for i, (agent, actuator) in enumerate(zip(agents, _each(team, actuators))):
        _add_body(bd, team, i, bodies[i], states[i], actuator, agent)
        for port, key in enumerate(agent.takes[1:], 1):
            bd.connect(sent[key], agent[port])
    _add_cost(bd, team)
    bd.compile()
    return bd


def network_diagram(
    design: Design,
    form: str | None = None,
    *,
    w: Any = None,
    initial_state: Any = 0.0,
    plants: Any = None,
    actuators: Any = None,
    link_delays: Mapping[tuple[Any, Any], float] | None = None,
) -> Any:
    """The plants, the agents' controllers and the links, as a compiled bdsim diagram.

    Run it with `bd.runtime.run(bd, T)` or with any `BDSim`, and compile it again after adding
    blocks. `bd.signals` has the plug of `"w"`, `"z"` and each `"agent.signal"`, to watch or to
    connect. Where an argument is a dict, its keys are agents' names or positions.

    Parameters
    ----------
    design : Design
    form : {"paper", "innovation"}, optional
        The default is the paper's, unless that would amplify the solver's error: then it is the
        innovation form, with a warning.
    w : callable or array_like, optional
        The disturbances as a function of time, or constant.
    initial_state : array_like or dict, optional
        The plants' states. The controllers start at rest, and the links empty.
    plants : dict, list, or one for all
        What replaces an agent's model: a function `f(t, x, u)` that gives x', or a python-control
        system from u to y whose first states stand for the model's. The noise is added as before.
    actuators : dict, list, or one for all
        A function from the commanded u to the applied one, such as a saturation.
    link_delays : dict, optional
        `{(sender, receiver): seconds}` for messages that take another time than designed; inf
        cuts the link. Each pair of an agent and an ancestor has a link of its own.

    Examples
    --------
    >>> bd = blocks.network_diagram(design, initial_state={"lead": [1, 0]})
    >>> out = bd.runtime.run(bd, 1.0, watch=[bd.signals["follow.u"]])
    """
    size = len(solution_of(design).problem.w_labels)
    if w is None or callable(w):
        disturbance = Disturbance(size, w)
    else:
        held = np.outer(vector(w, size, "w"), [1, 1])
        disturbance = Disturbance(size, None, np.array([0.0, 1.0]), held)
    return build(design, form, disturbance, 0.0, initial_state, plants, actuators, link_delays)
