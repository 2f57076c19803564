"""The wiring of the innovation form, which holds only decaying exponentials.

To each agent's local loop it adds the reaction to the innovations:

xi' = (A_d + B_d F_d) xi - E Phi L e;   v = (F_d - Floc) xi                  regulator
u   = the local loop's + (h * e) + the delayed v of every ancestor, the agent itself included
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base import linalg
from .._base.arrays import Array
from .._core.model import Model
from .._synthesis.horizon import VaryingReaction
from .._synthesis.reaction import Reaction
from .._synthesis.solution import Solution
from .elements import Convolution, Element, Playback, Taps, Varying, VaryingTaps
from .local_loop import Gains, LocalLoop, local_loop
from .shortfall import shortfall_reaction
from .wiring import Block, Builder, Signal, Wiring


class _Group(NamedTuple):
    """Members that can first act at one time, and their entries of v."""

    start: float
    share: slice


def _groups(reaction: Reaction) -> list[_Group]:
    times = reaction.schedule.earliest
    firsts = np.flatnonzero(np.diff(times, prepend=-1)).tolist()
    edges = [0, *reaction.problem.ncon[reaction.schedule.members].cumsum().tolist()]
    return [
        _Group(float(times[first]), slice(edges[first], edges[stop]))
        for first, stop in zip(firsts, [*firsts[1:], len(times)])
    ]


class _Cause(NamedTuple):
    """A signal that the team reacts to: the innovation, or the shortfall.

    The local loop learns of a signal with a lead at once, and of any other after the dead time.
    """

    signal: Signal
    reaction: Reaction

    def taps(self, group: _Group) -> Array:
        reaction = self.reaction
        taps = (
            reaction.taps
            if isinstance(reaction, VaryingReaction)
            else reaction.taps(not reaction.lead)
        )
        padding = [(0, 0)] * (taps.ndim - 3) + [(reaction.lead, 0), (0, 0), (0, 0)]
        return np.pad(taps[..., :-1, group.share, :], padding)[..., int(group.start) :, :, :]

    def tail(self, step: int = 0) -> Model:
        """The reaction from `tail_start` on, in the order of the schedule."""
        reaction = self.reaction
        if isinstance(reaction, VaryingReaction):
            return reaction.tail(step)
        members = reaction.schedule.members
        states = reaction.last.states_of(members) if len(members) > 1 else None
        tail = reaction.tail(not reaction.lead)
        return tail.part(states=states, outputs=reaction.last.inputs_of(members))


def _regulator_model(causes: list[_Cause], gain: Array, step: int) -> Model:
    """From xhat and the causes to `local` and v."""
    tails = [cause.tail(step) for cause in causes]
    n = tails[0].nstates
    return Model(
        tails[0].A,
        np.hstack([np.zeros((n, gain.shape[1])), *(tail.B for tail in tails)]),
        np.vstack([np.zeros((len(gain), n)), tails[0].C]),
        linalg.block_diag([gain, np.hstack([tail.D for tail in tails])]),
    )


def _regulator(causes: list[_Cause], make: Builder, loop: LocalLoop) -> Block:
    reaction = causes[0].reaction
    at = partial(_regulator_model, causes, loop.gain)
    first = at(0)
    return make.block(
        "regulator",
        "regulator",
        Varying(at, True) if isinstance(reaction, VaryingReaction) else first,
        [loop.xhat, *(cause.signal for cause in causes)],
        [make.signal("local", len(make.u)), make.signal("v", first.noutputs - len(make.u))],
        state=make.signal("xi", first.nstates),
        depends_on_delay=reaction.tail_start > 0,
    )


def _early_reaction(causes: list[_Cause], group: _Group) -> Element:
    """What a group does from its start until the regulator takes over."""
    reaction = causes[0].reaction
    if reaction.problem.time.discrete:
        taps = np.concatenate([cause.taps(group) for cause in causes], axis=-1)
        return VaryingTaps(taps) if isinstance(reaction, VaryingReaction) else Taps(taps)
    pieces = tuple(
        (stage.start - group.start, kernel.mapped(np.eye(kernel.noutputs)[group.share]))
        for stage, kernel in zip(reaction.schedule.stages, reaction.kernels)
        if stage.start >= group.start
    )
    shape = (group.share.stop - group.share.start, reaction.impulse.after.shape[1])
    return Convolution(reaction.tail_start - group.start, shape, pieces)


def _is_relayed(reaction: Reaction) -> bool:
    """Whether someone else acts before the regulator takes over, and so needs more than v."""
    return bool((reaction.schedule.earliest[1:] < reaction.tail_start).any())


def _sent(solution: Solution, k: int) -> Signal:
    """What agent k sends, with a share for each descendant; the first is its own."""
    name = "message" if _is_relayed(solution.reactions[k]) else "v"
    return Builder(solution.problem, k).signal(name, solution.size(k, "inputs"))


def message(solution: Solution, pair: int) -> list[Signal]:
    """A pair's receiver's share of what its sender sends."""
    return [_sent(solution, solution.network.senders[pair])[solution.share(pair, "inputs")]]


def _links(solution: Solution, make: Builder) -> list[Block]:
    links = []
    for pair in solution.network.incoming(make.i):
        (sent,) = message(solution, pair)
        arrived = make.signal(f"v_from_{sent.agent}", len(sent))
        ticks = solution.network.arrival[pair]
        links.append(make.delay(f"delay_{sent.agent}", "link", ticks, [sent], [arrived]))
    return links


def _timed_shares(
    causes: list[_Cause], make: Builder, v: Signal
) -> tuple[list[Block], list[list[Signal]]]:
    """The blocks that give each group its share in time, and the terms of each share.

    A group that acts before the regulator has an FIR block, and holds v until its time comes.
    """
    reaction = causes[0].reaction
    inputs = [cause.signal for cause in causes]
    blocks = []
    terms = []
    for g, group in enumerate(_groups(reaction)):
        share = v[group.share]
        wait = reaction.tail_start - group.start
        if g and not wait:
            terms.append([share])
            continue
        tag = str(g or "")
        early, held = (make.signal(f"{name}{tag}", len(share)) for name in ("early", "held"))
        fir = _early_reaction(causes, group)
        blocks.append(make.block(f"FIR{tag}", "fir", fir, inputs, [early]))
        blocks.append(make.delay(f"hold{tag}", "delay", wait, [share], [held]))
        terms.append([early, held])
    return blocks, terms


class _AboutMean(Builder):
    """Makes blocks that work on y and u less their planned means."""

    @property
    def y(self) -> Signal:
        return self.signal("y_deviation", len(super().y))

    @property
    def u(self) -> Signal:
        return self.signal("u_deviation", len(super().u))


def wire(solution: Solution, i: int, with_shortfall: bool = False) -> Wiring:
    """The blocks of agent i. In discrete time they can take its actuator's shortfall too."""
    reaction = solution.reactions[i]
    make = Builder(solution.problem, i)
    if not isinstance(reaction, VaryingReaction):
        return _feedback(solution, make, with_shortfall)
    inner = _feedback(
        solution, _AboutMean(solution.problem, i), with_shortfall, reaction.kalman_gain
    )
    y_mean, u_mean = make.signal("y_mean", len(make.y)), make.signal("u_mean", len(make.u))
    blocks = [
        make.block("plan", "gain", Playback(np.hstack(reaction.planned())), [], [y_mean, u_mean]),
        make.sum("deviation", [make.y, y_mean], inner.y, [1, -1]),
        *inner.blocks,
        make.sum("command", [inner.u, u_mean], make.u),
    ]
    return replace(inner, blocks=tuple(blocks), y=make.y, u=make.u)


def _feedback(
    solution: Solution, make: Builder, with_shortfall: bool, L: Gains | None = None
) -> Wiring:
    i = make.i
    reaction = solution.reactions[i]
    shortfall = make.signal("shortfall", len(make.u)) if with_shortfall else None
    loop = local_loop(solution.local[i], make, shortfall, L)
    causes = [_Cause(loop.e, reaction)]
    if shortfall:
        causes.append(_Cause(shortfall, shortfall_reaction(reaction)))
    regulator = _regulator(causes, make, loop)
    local, v = regulator.outputs
    timing, terms = _timed_shares(causes, make, v)
    blocks = [*loop.blocks, regulator, *timing]

    sent = _sent(solution, i)
    if _is_relayed(reaction):
        D = linalg.block_diag([np.tile(np.eye(len(own[0])), len(own)) for own in terms])
        inputs = [signal for own in terms for signal in own]
        blocks.append(make.block("message", "sum", Model.static(D), inputs, [sent]))

    links = _links(solution, make)
    own = [signal[: len(make.u)] for signal in terms[0]]
    arrived = [link.outputs[0] for link in links]
    blocks += [*links, make.sum("control", [local, *loop.terms, *own, *arrived], make.u)]
    return Wiring(tuple(blocks), make.y, make.u, (sent,) if len(v) > len(make.u) else (), shortfall)
