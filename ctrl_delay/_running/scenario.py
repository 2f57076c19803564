"""What the controllers meet in a Monte Carlo study, as clean arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from .._base.arrays import Array
from .._problem.problem import Problem
from .._problem.weights import Sparse
from .nonlinear import Nonlinear


@dataclass(frozen=True, eq=False)
class Scenario:
    """The true plant, its actuators and the network.

    `problem` is discrete, and gives the noise and the dead times of the `nonlinear` agents too.
    x starts at `mean + spread @ w` for a unit normal w. `load` maps seconds to what is added to the
    inputs. Commands are clipped to `limits`, and with `anti_windup` the controllers are told.
    `loss` is a probability for each pair, receiver by receiver, in the order of `Network.incoming`.
    A message is sent at every `period`-th tick.
    """

    problem: Problem
    nonlinear: Mapping[int, Nonlinear]
    mean: Array
    load: Callable[[float], Array]
    limits: tuple[Array, Array] | None
    anti_windup: bool
    loss: Array
    period: int
    spread: Array | Sparse | None = None
