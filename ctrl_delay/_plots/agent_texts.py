"""What an agent's picture says: the captions of its parts, their colours, and the notes."""

from dataclasses import dataclass

from .._controllers.elements import Convolution, DelayLine, Taps
from .._controllers.wiring import Signal
from .._team.realization import AgentController
from .agent_parts import Diagram, Part
from .sheet import GREEN, GREY, WHITE, YELLOW, seconds, shown_name

SYMBOLS = {
    "y": "y",
    "u": "u",
    "u_past": "u_T",
    "eta": r"\eta",
    "nu_tilde": r"\tilde{\nu}",
    "nu": r"\nu",
    "r": "r",
    "xhat": r"\hat{x}",
    "e": "e",
    "v": "v",
    "message": "m",
}

MEANINGS = {
    GREEN: "depends on the delay",
    YELLOW: "depends on the dead time alone",
    GREY: "selects entries, as a Python slice",
}

# The formula on each kind of part, in continuous time and, where it differs, in discrete time.
_FORMULAS = {
    "EL": "-EL",
    "B2": r"\tilde{B}_2",
    "eta": r"(sI - A_\eta)^{-1}",
    "regulator": r"\tilde{F}",
    "Pi_u": r"\Pi_u",
    "Pi_b": r"\Pi_b",
    "advance": r"Ce^{A\tau}",
    "total": r"\Sigma_k",
    "innovation": r"y - C\hat{x}",
    "F": "F",
    "B_xi": r"B_\xi",
    "D_xi": r"D_\xi",
    "xi": r"C_\xi(sI - A_\xi)^{-1}",
    "predictor": "Fe^{Ar}B",
}
_DISCRETE_FORMULAS = {"xi": r"C_\xi(zI - A_\xi)^{-1}", "predictor": "FA^{r-1}B"}

# The pieces of a block that is opened; a frame around them has the block's name.
FRAMED = {
    "observer": ("EL", "B2", "state_input", "eta"),
    "regulator": ("F", "B_xi", "D_xi", "xi", "v"),
}

# These depend on the delays to the agent's descendants.
_FOR_DESCENDANTS = ("B2", "regulator", "Pi_u", "Pi_b", "B_xi", "D_xi", "FIR", "hold")


def sliced(signal: Signal) -> str:
    return f"{signal.name}[{signal.entries.start}:{signal.entries.stop}]"


def _ticks(part: Part) -> float | None:
    """A delay, or the length of an FIR block."""
    match part.block.element:
        case DelayLine(ticks) | Convolution(ticks):
            return ticks
        case Taps(taps):
            # The predictor's first tap is zero, and is not part of the dead time.
            return len(taps) - (part.kind == "predictor")
    return None


def _named_time(part: Part) -> str:
    name = "link" if part.kind == "link" else part.block.name
    ticks = _ticks(part)
    return f"{name}: {seconds(ticks * part.block.time.tick)}" if ticks else name


@dataclass(frozen=True)
class Texts:
    """The texts for a diagram, in which one link or one receiver may stand for all."""

    agent: AgentController
    diagram: Diagram
    one_link: bool
    one_receiver: bool

    @property
    def _has_dead_time(self) -> bool:
        return bool(self.diagram.of_kind("dead_time"))

    @property
    def _is_discrete(self) -> bool:
        return self.diagram.parts[0].block.time.discrete

    def index(self, part: Part) -> str:
        """The letter that counts the copies of a part which stands for many; empty for others."""
        if part.kind == "link":
            return "k" * self.one_link
        return "j" * (self.one_receiver and part.receiver is not None)

    def fill(self, part: Part) -> str:
        if part.kind == "selection":
            return GREY
        if part.kind == "link" or (part.kind == "advance" and self.diagram.of_kind("link")):
            return GREEN
        if part.kind in _FOR_DESCENDANTS and any(message.delay for message in self.agent.sends):
            return GREEN
        bridges = part.kind in (*_FOR_DESCENDANTS, "dead_time", "predictor", "F")
        return YELLOW if bridges and self._has_dead_time else WHITE

    def _varies(self, part: Part) -> bool:
        """Whether a part stands for many whose times or names differ."""
        if part.kind == "link" and len({message.delay for message in self.agent.receives}) == 1:
            return False
        return bool(self.index(part))

    def _formula(self, part: Part) -> str:
        index = self.index(part) * self._varies(part)
        if isinstance(part.block.element, DelayLine):
            if self._is_discrete:
                return f"z^{{-n_{index}}}" if index else f"z^{{-{int(part.block.element.ticks)}}}"
            tag = index or _tag(part)
            return "e^{-sT}" if part.kind == "dead_time" else rf"e^{{-s\tau_{{{tag}}}}}"
        if part.kind == "FIR":
            return f"h_{{{index or _tag(part)}}}"
        if part.kind == "F" and self._has_dead_time:
            return "FA^n" if self._is_discrete else "Fe^{AT}"
        if part.kind == "advance" and not self.diagram.of_kind("link"):
            return "C"
        return (_FORMULAS | (_DISCRETE_FORMULAS if self._is_discrete else {})).get(part.kind, "")

    def caption(self, part: Part) -> tuple[str, str]:
        """A formula, and the block's name with its time. Either may be empty."""
        if part.kind == "selection":
            return "", "share $j$" if self.index(part) else _slice_of(part)
        formula = self._formula(part).replace("_{}", "")
        is_piece = part.kind == "total" or any(part.kind in kinds for kinds in FRAMED.values())
        name = "" if is_piece else part.kind if self._varies(part) else _named_time(part)
        return f"${formula}$" * bool(formula), name

    def symbol(self, signal: Signal) -> str:
        """The name of a signal. Where nothing is added to the regulator's output, that is u."""
        return SYMBOLS["u" if signal == self.diagram.exits[0].source else signal.name]

    def output_symbol(self, part: Part) -> str:
        """The name on a part's output, unless it needs none or has it at its other end."""
        if part.kind in ("control", "message", "dead_time"):
            return ""
        return SYMBOLS.get(part.output.name, "")

    def entrance(self, signal: Signal) -> tuple[str, str]:
        """Who sends a signal, and which of its entries it is."""
        if self.one_link:
            return "from each $k$", f"{len(self.agent.receives)} ancestors"
        return f"from {shown_name(signal.agent, 1)}", f"its {sliced(signal)}"

    def exit(self, receiver: str, signal: Signal) -> tuple[str, str]:
        if self.one_receiver:
            return "to each $j$", f"{len(self.agent.sends)} descendants"
        return f"to {shown_name(receiver, 1)}", sliced(signal)

    def _definitions(self) -> list[str]:
        """What the symbols in the captions stand for."""
        if self.agent.form == "paper":
            return [
                r"$A_\eta = A_d + ELCE^\top$, where $d$ is the agent and then its descendants, and "
                r"$E$ puts the agent's states into those of $d$."
            ]
        state = r"\hat{x}^+" if self._is_discrete else r"\dot{\hat{x}}"
        u = "u_T" if self._has_dead_time else "u"
        notes = [rf"observer: ${state} = A\hat{{x}} + B{u} - L(y - C\hat{{x}})$."]
        if len(self.agent.L) > len(self.agent.X):
            notes[0] += r" $\hat{x}$ ends with the inputs' offsets, which $F$ cancels."
        if self.diagram.of_kind("xi"):
            notes.append(
                r"regulator: $A_\xi = A_d + B_d F_d$ and $C_\xi = F_d - F_\mathrm{loc}$, where "
                r"$d$ is the agent and its descendants. Its state is $\xi$."
            )
        if self._has_dead_time:
            span = "1 to the dead time of $n$ samples" if self._is_discrete else "0 to $T$"
            notes.append(f"predictor: an FIR block with this kernel, for $r$ from {span}.")
        return notes

    def notes(self) -> list[str]:
        return [*self._definitions(), self._sizes()]

    def _sizes(self) -> str:
        sizes = {"y": len(self.diagram.entrances[0]), "u": len(self.diagram.exits[0].signal)}
        sizes |= {self.output_symbol(part): len(part.output) for part in self.diagram.parts}
        return "Entries in " + ",  ".join(f"${s}$: {n}" for s, n in sizes.items() if s) + "."


def _tag(part: Part) -> str:
    """The number in the name of a block such as `FIR2`."""
    return part.block.name.partition("[")[0].removeprefix(part.kind) * (part.kind != "link")


def _slice_of(selection: Part) -> str:
    return selection.output.name.removeprefix(selection.block.inputs[0].name)


def receiver_entry(diagram: Diagram, receiver: str) -> str:
    """One receiver's selections and blocks, for a list of all."""
    parts = [part for part in diagram.serving(receiver) if part.kind != "message"]
    words = [p.output.name if p.kind == "selection" else _named_time(p) for p in parts[::-1]]
    return f"{shown_name(receiver, 1)}: " + ", ".join(word.replace(": ", " ") for word in words)
