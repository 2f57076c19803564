"""The wiring of the innovation form, which holds only decaying exponentials.

e    = y - C xhat;   xhat' = A xhat + B u - L e              observer
xi'  = (A_d + B_d F_d) xi - E Phi L e;   v = (F_d - Floc) xi   regulator
u    = F xhat + (h * e) + the delayed v of every ancestor, the agent itself included
"""

import numpy as np

from .._base import linalg
from .._base.arrays import slices
from .._core.model import Model
from .._numerics.sampling import shift_register
from .._systems.elements import fir_from_parts
from .reaction import Reaction
from .solution import Solution
from .wiring import Block, Signal, Wiring, Workshop


def _observer(solution: Solution, i: int, shop: Workshop, y: Signal, u: Signal) -> list[Block]:
    agent, L = solution.team._statement.agents[i], solution.team._filters[i].L
    n, p = L.shape
    xhat, e = shop.signal("xhat", n), shop.signal("e", p)
    observer = Model(
        agent.A + L @ agent.C, np.hstack([-L, agent.B]), np.eye(n), np.zeros((n, p + len(u)))
    )
    innovation = Model.static(np.hstack([np.eye(p), -agent.C]))
    return [
        shop.linear("observer", "observer", observer, [y, u], [xhat], state=xhat),
        shop.linear("innovation", "gain", innovation, [y, xhat], [e]),
    ]


def _regulator(solution: Solution, i: int, shop: Workshop, xhat: Signal, e: Signal) -> Block:
    reaction, order = solution.reactions[i], solution.descendants(i)
    last, F = reaction.stages[-1], solution.team._alone[i].solution.F
    states = last.states_of(order) if len(order) > 1 else None
    tail = reaction.tail.part(states=states, outputs=last.inputs_of(order))
    model = Model(
        tail.A,
        np.hstack([np.zeros((tail.nstates, len(xhat))), tail.B]),
        np.vstack([np.zeros((len(F), tail.nstates)), tail.C]),
        linalg.block_diag([F, tail.D]),
    )
    outputs = [shop.signal("local", len(F)), shop.signal("v", tail.noutputs)]
    xi = shop.signal("xi", tail.nstates)
    depends = len(reaction.stages) > 1
    return shop.linear(
        "regulator", "regulator", model, [xhat, e], outputs, state=xi, depends_on_delay=depends
    )


def _fir(reaction: Reaction, g: int, shop: Workshop, name: str, e: Signal, out: Signal) -> Block:
    """What group g does between the arrival of the news and the last stage."""
    group, start = reaction.groups[g], reaction.times[g]
    if shop.dt:
        taps = reaction.taps[int(start) :, reaction.stages[-1].inputs_of(group)]
        model = shift_register(np.pad(taps, ((0, 1), (0, 0), (0, 0))))
        return shop.linear(name, "fir", model, [e], [out], depends_on_delay=True)
    pieces = [
        (float(time - start), kernel.mapped(np.eye(len(stage.u))[stage.inputs_of(group)]))
        for time, kernel, stage in list(zip(reaction.times, reaction.kernels, reaction.stages))[g:]
    ]
    length, names = float(reaction.times[-1] - start), shop.names(name, [e], [out])
    system = fir_from_parts(length, (len(out), len(e)), pieces, **names)
    return Block(name, "fir", system, (e,), (out,), True)


def _is_relayed(reaction: Reaction) -> bool:
    """Whether someone else hears the agent before the last stage, and so needs more than v."""
    return sum(map(len, reaction.groups[:-1])) > 1


def _sent(solution: Solution, k: int) -> Signal:
    """What agent k sends, with a share for each descendant; the first is its own."""
    name = "message" if _is_relayed(solution.reactions[k]) else "v"
    return solution.workshop(k)[0].signal(name, solution.size(k, "inputs"))


def message(solution: Solution, k: int, j: int) -> list[Signal]:
    """Agent j's share of what agent k sends."""
    return [_sent(solution, k)[solution.share(k, j, "inputs")]]


def wire(solution: Solution, i: int) -> Wiring:
    """The blocks of agent i."""
    reaction, (shop, y, u) = solution.reactions[i], solution.workshop(i)
    ncon, names = solution.team.ncon, solution.team.names
    blocks = _observer(solution, i, shop, y, u)
    xhat, e = (block.outputs[0] for block in blocks)
    blocks.append(_regulator(solution, i, shop, xhat, e))
    local, v = blocks[-1].outputs

    # Each group that hears before the last has an FIR block, and holds v until its time comes.
    shares = slices(sum(ncon[j] for j in group) for group in reaction.groups)
    terms = []
    for g, share in enumerate(shares[: max(len(shares) - 1, 1)]):
        tag, size = str(g or ""), len(v[share])
        early, held = shop.signal(f"early{tag}", size), shop.signal(f"held{tag}", size)
        wait = reaction.times[-1] - reaction.times[g]
        blocks.append(_fir(reaction, g, shop, f"FIR{tag}", e, early))
        blocks.append(shop.delay(f"hold{tag}", "delay", wait, [v[share]], [held]))
        terms.append((early, held))
    sent = _sent(solution, i)
    if _is_relayed(reaction):
        sums = [np.tile(np.eye(len(early)), 2) for early, _ in terms]
        D = linalg.block_diag([*sums, np.eye(len(v[shares[-1]]))])
        inputs = [*(signal for pair in terms for signal in pair), v[shares[-1]]]
        blocks.append(shop.linear("message", "sum", Model.static(D), inputs, [sent]))

    arrived = []
    for k in solution.network.senders(i):
        arrived.append(shop.signal(f"v_from_{names[k]}", len(u)))
        time, share_of_k = solution.network.arrival[i, k], message(solution, k, i)
        blocks.append(shop.delay(f"delay_{names[k]}", "link", time, share_of_k, arrived[-1:]))
    own = [signal[: len(u)] for signal in terms[0]]
    blocks.append(shop.sum("control", [local, *own, *arrived], u))
    return Wiring(tuple(blocks), y, u, (sent,) if len(v) > len(u) else ())
