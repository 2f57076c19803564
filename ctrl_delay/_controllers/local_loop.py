"""Each agent's own LQG loop, which every controller in the innovation form is built around.

e     = y - C xhat;   xhat' = A xhat + B u(t - h) - L e            observer
local = F expm(A h) xhat                                           regulator
u     = local + F (expm(A r) B on [0, h]) * u + v                  predictor

h is the dead time, and xhat holds the offsets too. The predictor is an FIR block, because as a
differential equation it would hide the modes of A.
"""

from typing import NamedTuple

import numpy as np

from .._base import limits
from .._base.arrays import Array
from .._base.timebase import TimeBase
from .._core.channels import Exponential, Kernel
from .._core.model import Model
from .._synthesis.local import Local
from .elements import Convolution, Taps
from .wiring import Block, Builder, Signal


class LocalLoop(NamedTuple):
    """The blocks, and what they make: the command is `gain @ xhat`, the `terms`, and v."""

    blocks: list[Block]
    xhat: Signal
    e: Signal
    gain: Array
    terms: list[Signal]


def _predictor(own: Local, time: TimeBase) -> Convolution | Taps:
    """What the commands that are still under way will add to `F x`."""
    agent, F = own.agent, own.regulator.F
    if not time.discrete:
        kernel = Kernel(agent.dead_time, (Exponential(agent.A, agent.B, F),))
        return Convolution(agent.dead_time, (len(F), len(F)), ((0.0, kernel),))
    limits.SAMPLED.check(agent.dead_time)
    taps = np.zeros((int(agent.dead_time) + 1, len(F), len(F)))
    moved = agent.B
    for tap in taps[1:]:
        tap[:] = F @ moved
        moved = agent.A @ moved
    return Taps(taps)


def local_loop(own: Local, make: Builder) -> LocalLoop:
    """Without dead time this is the controller (6) of the paper's Corollary 1."""
    time, dead_time, L = make.problem.time, own.agent.dead_time, own.kalman.L
    A, B, C = own.agent.with_offsets(time)
    xhat = make.signal("xhat", len(A))
    e = make.signal("e", len(C))
    past = make.signal("u_past", len(make.u)) if dead_time else make.u
    observer = Model(
        A + L @ C, np.hstack([-L, B]), np.eye(len(A)), np.zeros((len(A), len(e) + len(past)))
    )
    innovation = Model.static(np.hstack([np.eye(len(e)), -C]))
    blocks = [
        make.block("observer", "observer", observer, [make.y, past], [xhat], state=xhat),
        make.block("innovation", "gain", innovation, [make.y, xhat], [e]),
    ]
    if not dead_time:
        return LocalLoop(blocks, xhat, e, own.gain, [])
    pending = make.signal("pending", len(make.u))
    blocks.append(make.delay("dead_time", "delay", dead_time, [make.u], [past]))
    blocks.append(make.block("predictor", "fir", _predictor(own, time), [make.u], [pending]))
    return LocalLoop(blocks, xhat, e, own.gain @ time.flow(A, dead_time), [pending])
