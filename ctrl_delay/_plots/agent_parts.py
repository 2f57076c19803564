"""An agent's wiring as the parts that its picture shows. They make the same system.

A block of which only a piece depends on the delay is opened. Selections of entries become parts.
Whatever is zero is left out, and whatever passes its input on, such as a delay of 0 s, is a wire.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._controllers.elements import Convolution, DelayLine, Element, Taps
from .._controllers.wiring import Block, Signal, Wiring
from .._core.model import Model

# These serve each receiver by rows of their own, so each receiver's rows are drawn apart.
_BY_ROWS = ("hold", "FIR", "message")


class Part(NamedTuple):
    """A block with one output, which keeps the name of the wiring's block that it belongs to.

    `kind` tells the pieces of a block apart. `receiver` is the agent that it alone serves, if any.
    """

    kind: str
    block: Block
    receiver: str | None = None

    @property
    def output(self) -> Signal:
        return self.block.outputs[0]


class Exit(NamedTuple):
    """A signal that leaves, by its name in the wiring and as the output of a part."""

    receiver: str | None
    signal: Signal
    source: Signal


def _piece(
    kind: str, whole: Block, element: Element | Array, source: Signal, output: Signal | str
) -> Part:
    element = Model.static(element) if isinstance(element, np.ndarray) else element
    if isinstance(output, str):
        assert isinstance(element, Model)
        output = Signal(whole.outputs[0].agent, output, range(element.noutputs))
    return Part(kind, Block(whole.name, "gain", element, (source,), (output,), whole.time))


def _sum(kind: str, whole: Block, terms: Sequence[tuple[Signal, float]], total: Signal) -> Part:
    element = Model.static(np.hstack([sign * np.eye(len(total)) for _, sign in terms]))
    inputs = tuple(signal for signal, _ in terms)
    return Part(kind, Block(whole.name, "sum", element, inputs, (total,), whole.time))


def _from_state_input(A: Array, C: Array) -> Model:
    """`C (sI - A)^-1`."""
    return Model(A, np.eye(len(A)), C, np.zeros(C.shape))


def _paper_observer(block: Block) -> list[Part]:
    model, (seen, nu_tilde), (eta,) = block.model, block.inputs, block.outputs
    gains = [
        _piece("EL", block, model.B[:, : len(seen)], seen, "correction"),
        _piece("B2", block, model.B[:, len(seen) :], nu_tilde, "drive"),
    ]
    rate = replace(eta, name="state_input")
    return [
        *gains,
        _sum("state_input", block, [(gain.output, 1) for gain in gains], rate),
        _piece("eta", block, _from_state_input(model.A, model.C), rate, eta),
    ]


def _innovation_regulator(block: Block) -> list[Part]:
    model, (xhat, e), (local, v) = block.model, block.inputs, block.outputs
    n, m = len(xhat), len(local)
    entry = _piece("B_xi", block, model.B[:, n:], e, "state_input")
    terms = [_piece("xi", block, _from_state_input(model.A, model.C[m:]), entry.output, "dynamic")]
    terms.append(_piece("D_xi", block, model.D[m:, n:], e, "direct"))
    parts = [_piece("F", block, model.D[:m, :n], xhat, local), entry]
    terms = [term for term in terms if not _is_zero(term.block.element)]
    if len(terms) == 2:
        return [*parts, *terms, _sum("v", block, [(term.output, 1) for term in terms], v)]
    return parts + [Part(kind, replace(term, outputs=(v,))) for kind, term, _ in terms]


def _advance(block: Block) -> list[Part]:
    r = replace(block.inputs[0], name="r")
    return [
        _sum("r", block, [(signal, 1) for signal in block.inputs], r),
        _piece("advance", block, block.model.D[:, : len(r)], r, block.outputs[0]),
    ]


def _link(link: Block, for_all: bool) -> Iterator[Part]:
    """A delay for each signal of a link. One that stands for all links is followed by their sum."""
    assert isinstance(link.element, DelayLine)
    for sent, arrived in zip(link.inputs, link.outputs):
        delayed = replace(arrived, name=f"each_{arrived.name}") if for_all else arrived
        yield _piece("link", link, DelayLine(link.element.ticks, len(sent)), sent, delayed)
        if for_all:
            yield _piece("total", link, np.eye(len(sent)), delayed, arrived)


def _opened(block: Block) -> list[Part]:
    if block.role == "observer" and block.outputs[0].name == "eta":
        return _paper_observer(block)
    if block.role == "regulator" and len(block.outputs) == 2:
        return _innovation_regulator(block)
    if block.name == "advance":
        return _advance(block)
    return [Part(block.name.rstrip("0123456789"), block)]


def _is_zero(element: Element) -> bool:
    match element:
        case Taps():
            return not element.taps.any()
        case Convolution():
            return not element.impulses and not (element.length and element.pieces)
        case Model():
            return not element.nstates and not element.D.any()
    return False


def _is_wire(element: Element) -> bool:
    if isinstance(element, Convolution) and not element.length:
        return np.array_equal(sum(M for _, M in element.impulses), np.eye(element.shape[0]))
    return isinstance(element, DelayLine) and not element.ticks


def _rows(signal: Signal) -> slice:
    return slice(signal.entries.start, signal.entries.stop)


def _some_rows(element: Element, rows: slice) -> Element:
    if isinstance(element, DelayLine):
        return DelayLine(element.ticks, rows.stop - rows.start)
    if isinstance(element, Taps):
        return Taps(element.taps[:, rows])
    assert isinstance(element, Convolution)
    pick = np.eye(element.shape[0])[rows]
    pieces = tuple((start, kernel.mapped(pick)) for start, kernel in element.pieces)
    return Convolution(element.length, (len(pick), element.shape[1]), pieces)


def terms_of(block: Block, rows: slice = slice(None)) -> list[tuple[Signal, float]]:
    """What some rows of a sum add up, each with its sign."""
    edges = np.cumsum([len(signal) for signal in block.inputs])
    terms = []
    for signal, D in zip(block.inputs, np.hsplit(block.model.D[rows], edges)):
        if len(used := np.flatnonzero(D.any(axis=0))):
            terms.append((signal[int(used[0]) : int(used[-1]) + 1], float(D[0, used[0]])))
    return terms


class _Tracer:
    """Follows signals back to their sources, and collects the parts on the way."""

    def __init__(self, parts: Sequence[Part], entrances: Sequence[Signal]) -> None:
        self._makers = {part.output.key: part for part in parts}
        self._entrances = entrances
        self.parts: dict[Signal, Part] = {}

    def _terms(self, block: Block, rows: slice) -> list[tuple[Signal, float]]:
        terms = ((self._source(signal), sign) for signal, sign in terms_of(block, rows))
        return [(signal, sign) for signal, sign in terms if signal is not None]

    def _source(self, signal: Signal) -> Signal | None:
        """The same signal before all that merely passes it on; None if it is zero."""
        if signal in self._entrances:
            return signal
        if signal.key not in self._makers:
            return None
        block = self._makers[signal.key].block
        if _is_zero(block.element):
            return None
        if _is_wire(block.element):
            return self._source(block.inputs[0][_rows(signal)])
        if block.role == "sum" and len(terms := self._terms(block, _rows(signal))) < 2:
            return terms[0][0] if terms else None
        return signal

    def _maker(self, signal: Signal) -> Part:
        """The part whose whole output is this signal, or a copy of it."""
        kind, block, _ = self._makers[signal.key]
        whole, rows = block.outputs[0], _rows(signal)
        if signal != whole and kind not in _BY_ROWS:
            name = f"{signal.name}[{rows.start}:{rows.stop}]"
            return _piece("selection", block, np.eye(len(whole))[rows], whole, name)
        if block.role == "sum":
            return _sum(kind, block, self._terms(block, rows), signal)
        if signal == whole:
            return Part(kind, block)
        source = block.inputs[0][rows] if kind == "hold" else block.inputs[0]
        block = replace(block, name=f"{block.name}[{rows.start}:{rows.stop}]")
        return _piece(kind, block, _some_rows(block.element, rows), source, signal)

    def traced(self, signal: Signal, receiver: str | None) -> Signal:
        """The entrance, or the output of a part, that carries a signal."""
        source = self._source(signal)
        assert source is not None
        if source in self._entrances:
            return source
        if source not in self.parts:
            # It is entered before its inputs are followed, since they may lead back to it.
            self.parts[source] = part = self._maker(source)
            inputs = tuple(self.traced(each, receiver) for each in part.block.inputs)
            self.parts[source] = Part(part.kind, replace(part.block, inputs=inputs), receiver)
        return self.parts[source].output


@dataclass(frozen=True)
class Diagram:
    """The first entrance is y, and the first exit is u."""

    entrances: list[Signal]
    parts: list[Part]
    exits: list[Exit]

    def of_kind(self, *kinds: str) -> list[Part]:
        return [part for part in self.parts if part.kind in kinds]

    def serving(self, receiver: str | None) -> list[Part]:
        return [part for part in self.parts if part.receiver == receiver]


def diagram(
    wiring: Wiring, sent: Mapping[str, Sequence[Signal]], for_all: Block | None = None
) -> Diagram:
    """The parts that make u and what is `sent` to some receivers. A link may stand `for_all`."""
    links = [for_all] if for_all else wiring.links
    parts = [part for block in wiring.blocks if block.role != "link" for part in _opened(block)]
    parts += [part for link in links for part in _link(link, for_all is not None)]
    entrances = [wiring.y, *(signal for link in links for signal in link.inputs)]
    tracer = _Tracer(parts, entrances)
    exits = [Exit(None, wiring.u, tracer.traced(wiring.u, None))]
    for receiver, signals in sent.items():
        exits += [Exit(receiver, signal, tracer.traced(signal, receiver)) for signal in signals]
    return Diagram(entrances, list(tracer.parts.values()), exits)
