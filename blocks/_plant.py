"""An agent's actuator, dynamics and sensor, as designed or as the user replaces them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from .._base.arrays import Array, real_array
from .._problem.problem import Agent
from ._ports import VectorBlock

Dynamics = Callable[[float, Array, Array], Any]


class MapBlock(VectorBlock):
    """`y = function(t, u)`."""

    def __init__(
        self,
        function: Callable[[float, Array], Any],
        insizes: list[int],
        size: int,
        **blockargs: Any,
    ) -> None:
        self._function = function
        super().__init__(insizes, [size], np.zeros(0), True, **blockargs)

    def deriv(self, t: float, u: list[Any], x: Array) -> Array:
        return np.zeros(0)

    def output(self, t: float, u: list[Any], x: Array) -> list[Array]:
        return [np.asarray(self._function(t, self.gather(u).copy()), float).ravel()]


class PlantBlock(VectorBlock):
    """`x' = dynamics(t, x, u) + B1 w`, from the ports u and w to x."""

    def __init__(
        self, dynamics: Dynamics, B1: Array, ncon: int, x0: Array, **blockargs: Any
    ) -> None:
        self._dynamics, self._B1, self._ncon = dynamics, B1, ncon
        super().__init__([ncon, B1.shape[1]], [len(x0)], x0, False, **blockargs)

    def deriv(self, t: float, u: list[Any], x: Array) -> Array:
        given, m = self.gather(u), self._ncon
        return np.ravel(self._dynamics(t, x.copy(), given[:m])) + self._B1 @ given[m:]

    def output(self, t: float, u: list[Any], x: Array) -> list[Array]:
        return [x.copy()]


def require_size(value: Any, size: int, what: str) -> None:
    if (found := real_array(value, what).size) != size:
        raise ValueError(f"{what} must have {size} entries, not {found}")


@dataclass(frozen=True)
class Body:
    """`x' = dynamics(t, x, u)` and `y = sensor(t, x)`, before any noise."""

    nstates: int
    dynamics: Dynamics
    sensor: Callable[[float, Array], Any]


def _from_system(agent: Agent, system: ct.NonlinearIOSystem, origin: float) -> Body:
    (n, m), p, rest = agent.B.shape, len(agent.C), np.zeros(agent.B.shape[1])
    what = f"the plant of agent {agent.name!r}"
    if (system.nstates or 0) < n or (system.ninputs, system.noutputs or p) != (m, p):
        raise ValueError(
            f"{what} needs {m} inputs, {p} outputs and at least {n} states, the first of which "
            "stand for those of the design's model"
        )
    if system.isdtime(strict=True):
        raise ValueError(f"{what} is in discrete time; give its continuous dynamics")
    x = np.zeros(system.nstates)
    require_size(system.output(origin, x, rest), p, f"the output of {what}")
    if not np.array_equal(system.output(origin, x, rest), system.output(origin, x, rest + 0.3)):
        raise ValueError(f"the output of {what} depends on its input; add the sensor's lag to it")
    return Body(
        system.nstates,
        lambda t, x, u: system.dynamics(t + origin, x, u),
        lambda t, x: system.output(t + origin, x, rest),
    )


def body_of(agent: Agent, replacement: Any, origin: float) -> Body:
    """The design's model, a python-control system, or a function `f(t, x, u)` that gives x'."""
    if isinstance(replacement, ct.NonlinearIOSystem):
        return _from_system(agent, replacement, origin)
    if isinstance(replacement, ct.LTI) or not (replacement is None or callable(replacement)):
        raise TypeError(
            f"the plant of agent {agent.name!r} must be a function f(t, x, u), a StateSpace or a "
            f"NonlinearIOSystem, not {type(replacement).__name__}"
        )

    def dynamics(t: float, x: Array, u: Array) -> Any:
        return agent.A @ x + agent.B @ u if replacement is None else replacement(t + origin, x, u)

    return Body(len(agent.A), dynamics, lambda t, x: agent.C @ x)
