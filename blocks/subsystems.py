"""Subsystems of separate blocks: any delay system, and an agent's controller."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from bdsim.block import SubsystemBlock
from bdsim.blockdiagram import BlockDiagram
from bdsim.blocks import Constant, InPort, Null, OutPort

from .._base.arrays import duration
from .._controllers.wiring import Block
from .._core.improper import require_proper, simplified
from .._core.model import Model
from .._systems.elements import fir_from_parts
from .._systems.operands import model_of, state_space
from .._team.realization import AgentController, wiring_of
from ._ports import free_name, port_sizes
from .linear import Observer, Regulator, StateSpace
from .memory import FIR, Delay


def _feed(bd: BlockDiagram, sources: list[Any], block: Any) -> Any:
    for port, source in enumerate(sources):
        bd.connect(source, block[port])
    return block


class DelaySystem(SubsystemBlock):
    """Any delay system, as state-space, delay and FIR blocks. Its delays start empty.

    Parameters
    ----------
    sys : DelaySystem, StateSpace or TransferFunction
    x0 : array_like, optional
    insizes, outsizes : list of int, optional
        As in `StateSpace`.
    """

    nin = nout = -1

    def __init__(
        self, sys: Any, x0: Any = 0.0, insizes: Any = None, outsizes: Any = None, **blockargs: Any
    ) -> None:
        model, bd = require_proper(simplified(model_of(sys))), BlockDiagram()
        insizes = port_sizes(insizes, model.ninputs, "insizes")
        outsizes = port_sizes(outsizes, model.noutputs, "outsizes")
        inport, outport = InPort(len(insizes), bd=bd), OutPort(len(outsizes), bd=bd)
        channels = [
            (Delay(lag.tau, len(z), name=f"delay{k}", bd=bd), z, w)
            for k, (lag, z, w) in enumerate(model.scalars)
        ]
        for k, (kernel, zs, ws) in enumerate(model.kernels):
            fir = fir_from_parts(kernel.tau, (kernel.noutputs, kernel.ninputs), [(0.0, kernel)])
            channels.append((FIR(fir, name=f"FIR{k}", bd=bd), np.r_[zs], np.r_[ws]))

        # Each source of a signal, with its columns in [[A, B], [C, D]].
        n, (p, m) = model.nstates, model.shape
        M = np.block([[model.A, model.B], [model.C, model.D]])
        ports = np.split(n + np.arange(m), np.cumsum(insizes)[:-1])
        given = [(inport[k], columns) for k, columns in enumerate(ports)]
        inner = [(block[0], n + m + w) for block, _, w in channels]

        def linear(name: str, rows: Any, sources: list[Any], **options: Any) -> Any:
            plugs, columns = zip(*sources)
            sys = M[np.ix_(rows, np.concatenate(columns))]
            if name == "state":
                sys = state_space(Model(model.A, sys, np.eye(n), np.zeros(sys.shape)))
            block = StateSpace(sys, insizes=list(map(len, columns)), name=name, bd=bd, **options)
            return _feed(bd, list(plugs), block)

        if n:
            inner.append((linear("state", np.arange(n), given + inner, x0=x0)[0], np.arange(n)))
        for block, z, _ in channels:
            bd.connect(linear(f"into_{block.name}", n + p + z, given + inner), block)
        # An input that does not reach the output directly must not look like an algebraic loop.
        direct = [(plug, columns) for plug, columns in given if M[n : n + p, columns].any()]
        output = linear("output", n + np.arange(p), direct + inner or given, outsizes=outsizes)
        bd.connect(output, outport)
        super().__init__(bd, nin=len(insizes), nout=len(outsizes), **blockargs)


def _built(block: Block, bd: BlockDiagram, delays: Mapping[str, float]) -> Any:
    """The bdsim block for one block of the wiring."""
    common: dict[str, Any] = {"name": free_name(block.name, bd), "bd": bd}
    insizes, outsizes = ([len(s) for s in side] for side in (block.inputs, block.outputs))
    if block.role == "fir":
        return FIR(block.system, **common)
    if block.role in ("delay", "link"):
        return Delay(delays.get(block.inputs[0].agent, block.system.tau), insizes, **common)
    kind = {"observer": Observer, "regulator": Regulator}.get(block.role, StateSpace)
    return kind(block.system, insizes=insizes, outsizes=outsizes, **common)


class Agent(SubsystemBlock):
    """One agent's controller, as separate blocks with the names of `agent.blocks`.

    The inputs are y and then, for each strict ancestor, all that it sends: `eta` and `nu_tilde` in
    the paper's form. The outputs are u and then what this agent sends.

    Parameters
    ----------
    agent : AgentController
        From `design.realize().agents`.
    link_delays : dict, optional
        Seconds by sender's name, for messages that take another time than designed; inf cuts one.

    Attributes
    ----------
    takes, gives : list of (str, str)
        The agent and the signal on each input port and on each output port.
    signals : dict
        The plug of each signal that the agent's blocks make, by name.
    """

    nin = nout = -1

    def __init__(
        self,
        agent: AgentController,
        link_delays: Mapping[str, float] | None = None,
        **blockargs: Any,
    ) -> None:
        if not isinstance(agent, AgentController):
            raise TypeError("agent must be one of design.realize().agents")
        if agent.observer.isdtime(strict=True):
            raise ValueError(
                "the blocks are for continuous time. A discrete design is a plain StateSpace: "
                "simulate design.closed_loop with ct.forced_response"
            )
        delays = {}
        for sender, seconds in (link_delays or {}).items():
            if sender not in agent.delays:
                raise ValueError(
                    f"the design has no message from {sender!r} to {agent.name!r}, which hears "
                    f"{list(agent.delays)}"
                )
            delays[sender] = duration(seconds, f"the delay from {sender!r}", infinite=True)
        wiring, bd = wiring_of(agent), BlockDiagram()
        takes = [signal.key for signal in (wiring.y, *wiring.received)]
        gives = [signal.key for signal in (wiring.u, *wiring.sent)]
        inport, outport = InPort(len(takes), bd=bd), OutPort(len(gives), bd=bd)
        plugs, live = {key: inport[k] for k, key in enumerate(takes)}, []
        for block in wiring.blocks:
            if block.role == "link" and delays.get(block.inputs[0].agent) == np.inf:
                end = Null(len(block.inputs), name=free_name(f"cut_{block.name}", bd), bd=bd)
                _feed(bd, [plugs[signal.key] for signal in block.inputs], end)
                for signal in block.outputs:
                    zero = Constant(np.zeros(len(signal)), name=free_name(signal.name, bd), bd=bd)
                    plugs[signal.key] = zero[0]
            else:
                live.append((block, made := _built(block, bd, delays)))
                plugs |= {signal.key: made[k] for k, signal in enumerate(block.outputs)}
        for block, made in live:
            made.picks = [slice(s.entries.start, s.entries.stop) for s in block.inputs]
            _feed(bd, [plugs[signal.key] for signal in block.inputs], made)
        _feed(bd, [plugs[key] for key in gives], outport)
        super().__init__(bd, nin=len(takes), nout=len(gives), **blockargs)
        self.takes, self.gives = takes, gives
        self.signals = {key[1]: plug for key, plug in plugs.items() if key not in takes}
