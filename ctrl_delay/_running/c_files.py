"""One agent's controller as a C header and a source file."""

import json
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence

from .c_blocks import Precision, Translation
from .c_text import HEADER, HELPERS, SIGNATURES, SOURCE
from .onboard import Onboard

# A name is cut to this many characters, which keeps file names and identifiers short.
_LONGEST = 32


def identifiers(names: Sequence[str]) -> dict[str, str]:
    """A word for each name that can follow a prefix in C. They differ even where case is ignored.

    Of two names with one word, that which is the word itself keeps it.
    """
    words = {
        name: re.sub(r"[^A-Za-z0-9]+", "_", name)[:_LONGEST].strip("_") or "agent" for name in names
    }
    owners: dict[str, str] = {}
    for name in sorted(names, key=lambda name: words[name] != name):
        owners.setdefault(words[name].lower(), name)
    for name in names:
        if owners[words[name].lower()] != name:
            numbered = (f"{words[name]}_{k}" for k in range(2, len(names) + 2))
            words[name] = next(word for word in numbered if word.lower() not in owners)
            owners[words[name].lower()] = name
    return words


def stem_of(word: str) -> str:
    """The prefix keeps an agent from meeting a keyword, a standard header or a device name."""
    return f"ctrl_{word}"


def _quoted(text: str) -> str:
    """A user's text in one line of ASCII that cannot open or end a comment, or be a trigraph."""
    return json.dumps(text).replace("*", r"\u002a").replace("?", r"\u003f")


def _indented(lines: Iterable[str]) -> str:
    return textwrap.indent("\n".join(lines), " " * 4)


def _paragraphs(groups: Iterable[list[str]]) -> str:
    return "\n\n".join(_indented(lines) for lines in groups if lines)


def _sending(onboard: Onboard, words: Mapping[str, str], code: Translation) -> str:
    copies = [
        f"    copy(outbox->to_{words[other]}, {code.pointer(signal)}, {len(signal)});"
        for other, signal, _ in onboard.outgoing
    ]
    outbox = ["if (outbox) {", *copies, "}"] if copies else ["(void)outbox;"]
    return _paragraphs([*map(code.output, onboard.phases[0]), outbox])


def _receiving(onboard: Onboard, words: Mapping[str, str], code: Translation) -> str:
    """It comes after `_sending`, since every history must be known by its end."""
    inbox = []
    for port in onboard.incoming:
        word = words[port.other]
        inbox += [
            f"fill(s->v_from_{word}, inbox && inbox->has_{word} ? inbox->from_{word} : 0,",
            f"     s->last_from_{word}, &s->left_from_{word}, {len(port.signal)});",
        ]
    outputs = [code.output(block) for block in onboard.phases[1]]
    updates = [code.update(block) for phase in onboard.phases for block in phase]
    histories = [
        f"remember({code.pointer(signal)}, {code.ring_arguments(signal, cursor='&')});"
        for signal in code.histories
    ]
    return _paragraphs([inbox or ["(void)inbox;"], *outputs, *updates, histories])


def _helpers(statements: str) -> list[str]:
    used: list[str] = []
    for name, text in reversed(HELPERS.items()):
        if any(re.search(rf"\b{name}\(", code) for code in (statements, *used)):
            used.insert(0, text)
    return used


def _state(onboard: Onboard, words: Mapping[str, str], code: Translation, real: str) -> str:
    signals = ["/* The signals at this sample */"]
    signals += [f"{real} {code.name(signal)}[{len(signal)}];" for signal in onboard.signals]
    memory = ["/* The states, and the past of the signals that are delayed or filtered */"]
    memory += [f"{real} {name}[{size}];" for name, size in code.states.items()]
    memory.append(f"{real} next[{max(code.states.values())}];")
    for signal, length in code.histories.items():
        name = code.history(signal)
        memory += [f"{real} {name}[{length} * {len(signal)}];", f"long {name}_at;"]
    for port in onboard.incoming:
        word = words[port.other]
        memory += [f"{real} last_from_{word}[{len(port.signal)}];", f"long left_from_{word};"]
    return _paragraphs([signals, memory])


def _boxes(onboard: Onboard, words: Mapping[str, str], real: str) -> dict[str, str]:
    inbox = []
    for port in onboard.incoming:
        inbox += [
            f"/* Due {port.ticks} samples after {_quoted(port.other)} sent it */",
            f"{real} from_{words[port.other]}[{len(port.signal)}];",
            f"int has_{words[port.other]};",
        ]
    outbox = []
    for port in onboard.outgoing:
        outbox += [
            f"/* Due at {_quoted(port.other)} in {port.ticks} samples */",
            f"{real} to_{words[port.other]}[{len(port.signal)}];",
        ]
    empty = ["char unused; /* C has no empty struct. */"]
    return {"inbox": _indented(inbox or empty), "outbox": _indented(outbox or empty)}


def _description(onboard: Onboard) -> dict[str, str]:
    hold, fade = onboard.fill
    stand_in = f"is the last one for {hold} samples, and then fades to zero over {fade}"
    signals = [
        f" *   {signal.name}[{k}]  {_quoted(label)}"
        for signal in (onboard.wiring.y, onboard.wiring.u)
        for k, label in enumerate(signal.labels)
    ]
    fill = f"A missing message {stand_in if hold or fade else 'counts as zero'}."
    return {"fill": fill, "signals": "\n".join(signals)}


def c_files(onboard: Onboard, words: Mapping[str, str], precision: Precision) -> dict[str, str]:
    """The text of both files by their names. `words` are the team's `identifiers`."""
    stem = stem_of(words[onboard.name])
    renamed = {port.signal.name: f"v_from_{words[port.other]}" for port in onboard.incoming}
    code = Translation(onboard.name, precision, renamed)
    fields = {
        "title": _quoted(onboard.name),
        "stem": stem,
        "STEM": stem.upper(),
        "precision": precision,
        "dt": repr(onboard.time.tick),
        "ny": str(len(onboard.wiring.y)),
        "nu": str(len(onboard.wiring.u)),
    }
    fields |= {name: signature.substitute(fields) for name, signature in SIGNATURES.items()}
    sending = _sending(onboard, words, code)
    receiving = _receiving(onboard, words, code)
    fill = f"#define HOLD {onboard.fill.hold}L\n#define FADE {onboard.fill.fade}L"
    helpers = _helpers(SOURCE.template + sending + receiving)
    definitions = "\n\n".join([*[fill] * bool(onboard.incoming), *code.constants, *helpers])
    source = SOURCE.substitute(
        fields, definitions=definitions, sending=sending, receiving=receiving
    )
    real = f"{stem}_real"
    fields |= _description(onboard) | _boxes(onboard, words, real)
    header = HEADER.substitute(fields, state=_state(onboard, words, code, real))
    return {f"{stem}.h": header, f"{stem}.c": source}
