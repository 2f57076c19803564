"""A program written against a released version keeps working."""

import json

import interface
import pytest
from support import ROOT

import ctrl_delay as cd

RELEASES = [json.loads(file.read_text()) for file in (ROOT / "tests/data").glob("released_*.json")]


def broken_calls(old, new):
    """Why a call that fits the old arguments could fail, or mean something else, with the new."""
    if old is None or new is None:
        return
    kinds = {kind for _, kind, _ in new}
    now = {name: (k, kind, default) for k, (name, kind, default) in enumerate(new)}
    for k, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            continue
        if name not in now:
            if not {"VAR_POSITIONAL", "VAR_KEYWORD"} <= kinds:
                yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (k, kind):
            yield f"{name} has moved"
        elif default is not None and now[name][2] != default:
            yield f"the default of {name} has changed"
    if not any(kind.startswith("VAR_") for _, kind, _ in old):
        required = {name for name, kind, default in new if default is None and "VAR_" not in kind}
        yield from (f"{name} is new and required" for name in required - {row[0] for row in old})


@pytest.mark.parametrize("release", RELEASES)
def test_released_names_keep_their_arguments(release):
    now, broken = interface.names(), []
    for name, old in release["names"].items():
        new = now[name]
        broken += [f"{name}: {why}" for why in broken_calls(old["arguments"], new["arguments"])]
        for member, arguments in old["members"].items():
            if member not in new["members"] and not hasattr(getattr(cd, name[11:]), member):
                broken.append(f"{name}.{member} is gone")
            reasons = broken_calls(arguments, new["members"].get(member))
            broken += [f"{name}.{member}: {why}" for why in reasons]
    assert broken == []


@pytest.mark.parametrize("release", RELEASES)
def test_released_signals_keep_their_labels(release):
    now = interface.labels()
    assert {key: now.get(key) for key in release["labels"]} == release["labels"]


@pytest.mark.parametrize(
    "changed",
    [
        lambda a, c=1: 0,
        lambda b, a=1: 0,
        lambda a, b=2: 0,
        lambda a, *, b=1: 0,
        lambda a, b=1, *, c: 0,
    ],
)
def test_a_changed_signature_is_noticed(changed):
    old = interface.arguments(lambda a, b=1: 0)
    assert list(broken_calls(old, interface.arguments(changed)))
    assert not list(broken_calls(old, interface.arguments(lambda a, b=1, c=2: 0)))
