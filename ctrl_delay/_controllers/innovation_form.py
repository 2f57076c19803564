"""The wiring of the innovation form, which holds only decaying exponentials.

To each agent's local loop it adds the reaction to the innovations:

xi' = (A_d + B_d F_d) xi - E Phi L e;   v = (F_d - Floc) xi                  regulator
u   = the local loop's + (h * e) + the delayed v of every ancestor, the agent itself included
"""

from typing import NamedTuple

import numpy as np

from .._base import linalg
from .._base.arrays import Array
from .._core.model import Model
from .._synthesis.reaction import Reaction
from .._synthesis.solution import Solution
from .elements import Convolution, Taps
from .local_loop import LocalLoop, local_loop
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

    Its reaction starts `lead` ticks into the innovation's. It is `commanded` if the local loop
    learns of the signal only after the dead time.
    """

    signal: Signal
    reaction: Reaction
    lead: int = 0
    commanded: bool = True

    def taps(self, group: _Group) -> Array:
        taps = self.reaction.taps(self.commanded)[:-1, group.share]
        return np.pad(taps, ((self.lead, 0), (0, 0), (0, 0)))[int(group.start) :]


def _regulator(causes: list[_Cause], make: Builder, loop: LocalLoop) -> Block:
    reaction = causes[0].reaction
    members = reaction.schedule.members
    states = reaction.last.states_of(members) if len(members) > 1 else None
    outputs = reaction.last.inputs_of(members)
    tails = [c.reaction.tail(c.commanded).part(states=states, outputs=outputs) for c in causes]
    tail = tails[0]
    model = Model(
        tail.A,
        np.hstack([np.zeros((tail.nstates, len(loop.xhat))), *(each.B for each in tails)]),
        np.vstack([np.zeros((len(make.u), tail.nstates)), tail.C]),
        linalg.block_diag([loop.gain, np.hstack([each.D for each in tails])]),
    )
    return make.block(
        "regulator",
        "regulator",
        model,
        [loop.xhat, *(cause.signal for cause in causes)],
        [make.signal("local", len(make.u)), make.signal("v", tail.noutputs)],
        state=make.signal("xi", tail.nstates),
        depends_on_delay=reaction.tail_start > 0,
    )


def _early_reaction(causes: list[_Cause], group: _Group) -> Convolution | Taps:
    """What a group does from its start until the regulator takes over."""
    reaction = causes[0].reaction
    if reaction.problem.time.discrete:
        return Taps(np.concatenate([cause.taps(group) for cause in causes], axis=2))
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


def wire(solution: Solution, i: int, with_shortfall: bool = False) -> Wiring:
    """The blocks of agent i. In discrete time they can take its actuator's shortfall too."""
    reaction = solution.reactions[i]
    make = Builder(solution.problem, i)
    shortfall = make.signal("shortfall", len(make.u)) if with_shortfall else None
    loop = local_loop(solution.local[i], make, shortfall)
    causes = [_Cause(loop.e, reaction)]
    if shortfall:
        lead = int(reaction.source.agent.dead_time)
        causes.append(_Cause(shortfall, shortfall_reaction(reaction), lead, commanded=False))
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
