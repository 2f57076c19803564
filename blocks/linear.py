"""State-space blocks for vector signals."""

from typing import Any

import control as ct
import numpy as np

from .._base.arrays import Array, real_matrix, vector
from .._core.improper import require_proper, simplified
from .._core.model import Model
from .._systems.operands import model_of, state_space
from ._ports import VectorBlock, port_sizes


def _rational(sys: Any) -> Model:
    if isinstance(sys, ct.LTI) and sys.isdtime(strict=True):
        raise ValueError(f"{sys.name} is in discrete time, and these blocks are in continuous time")
    model = require_proper(simplified(model_of(sys)))
    if model.channels:
        raise TypeError("the system holds a delay or an FIR block; use DELAYSYSTEM for it")
    return model


class StateSpace(VectorBlock):
    """`x' = A x + B u`, `y = C x + D u`.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or array_like
        A matrix is a gain.
    x0 : array_like, optional
    insizes, outsizes : list of int, optional
        How the inputs and the outputs are split among ports. The default is one port for all.
    """

    _blockclass = "continuous"
    nin = nout = -1

    def __init__(
        self, sys: Any, x0: Any = 0.0, insizes: Any = None, outsizes: Any = None, **blockargs: Any
    ) -> None:
        self._matrices = model = _rational(sys)
        super().__init__(
            port_sizes(insizes, model.ninputs, "insizes"),
            port_sizes(outsizes, model.noutputs, "outsizes"),
            vector(x0, model.nstates, "x0"),
            bool(model.D.any()),
            **blockargs,
        )

    def deriv(self, t: float, u: list[Any], x: Array) -> Array:
        return self._matrices.A @ x + self._matrices.B @ self.gather(u)

    def output(self, t: float, u: list[Any], x: Array) -> list[Array]:
        model = self._matrices
        if not self.nstates:
            return self.scatter(model.D @ self.gather(u))
        y = model.C @ x
        return self.scatter(y + model.D @ self.gather(u) if self.feedthrough else y)


class Observer(StateSpace):
    """`xhat' = A xhat + B u + L (y - C xhat - D u)`, from the ports y and u to xhat.

    Parameters
    ----------
    sys : StateSpace
        The plant. Without `L` it is the observer itself, such as an agent's `observer`.
    L : array_like, optional
        The gain, with the sign of `control.lqe`.
    x0, insizes, outsizes : optional
        As in `StateSpace`.
    """

    def __init__(
        self, sys: Any, L: Any = None, x0: Any = 0.0, insizes: Any = None, **blockargs: Any
    ) -> None:
        if L is not None:
            plant, L = _rational(sys), real_matrix(L, "L")
            n, (p, m) = plant.nstates, plant.shape
            L = L.T if p == 1 and L.shape == (1, n) else L
            if L.shape != (n, p):
                raise ValueError(f"L must be {n} by {p} (states by outputs), not {L.shape}")
            B = np.hstack([L, plant.B - L @ plant.D])
            sys = state_space(Model(plant.A - L @ plant.C, B, np.eye(n), np.zeros(B.shape)))
            insizes = [p, m] if insizes is None else insizes
        super().__init__(sys, x0, insizes, **blockargs)


class Regulator(StateSpace):
    """`u = -K xhat`.

    Parameters
    ----------
    K : array_like or StateSpace
        The gain, with the sign of `control.lqr`. A system, such as an agent's `regulator`, is
        used as it is, with no change of sign.
    x0, insizes, outsizes : optional
        As in `StateSpace`.
    """

    def __init__(self, K: Any, x0: Any = 0.0, **blockargs: Any) -> None:
        super().__init__(K if isinstance(K, ct.LTI) else -real_matrix(K, "K"), x0, **blockargs)
