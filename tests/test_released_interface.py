"""A program written against a release keeps working. tests/interface.py recorded each one."""

import json

import interface
import pytest
from expected_warnings import long_steps
from paths import SAMPLES

RELEASES = sorted(SAMPLES.glob("interface_*.jsonl"))
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)


#: The default polygon of 16 corners lost 6.5 % of a disc's flow. The new one keeps its area.
CORRECTED_DEFAULTS = {("Network.from_ellipses", "corners"): "None"}


def recorded(release, part):
    rows = map(json.loads, release.read_text().splitlines())
    entries = {name: value for kind, name, value in rows if kind == part}
    assert entries
    return entries


def accepts_the_same_calls(old, new):
    by_name = {parameter[0]: parameter for parameter in new}

    def is_kept(then, now):
        """An argument that was required may have gained a default."""
        return now is not None and then[:2] == now[:2] and then[2] in ("required", now[2])

    kept = all(
        is_kept(
            parameter, new[place] if "POSITIONAL" in parameter[1] else by_name.get(parameter[0])
        )
        for place, parameter in enumerate(old)
    )
    added = [p for p in new if p not in old and not p[1].startswith("VAR")]
    return kept and all(default != "required" for _, _, default in added)


def test_the_comparison_notices_a_break():
    a, b = (["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "POSITIONAL_OR_KEYWORD", "2"])
    assert accepts_the_same_calls([a], [a, b]) and accepts_the_same_calls(
        [[*a[:2], "required"]], [a]
    )
    assert not accepts_the_same_calls([a], [[*a[:2], "required"]])
    for new in ([b, a], [[*a[:2], "3"]], [a, [*b[:2], "required"]], [["a", "KEYWORD_ONLY", "1"]]):
        assert not accepts_the_same_calls([a], new)


@every_release
def test_names_and_signatures(release):
    now = interface.signatures()
    for name, old in recorded(release, "signatures").items():
        # An attribute of a class may move to its instances, where the next test finds it.
        if old is not None or "." not in name:
            old = [[*p[:2], CORRECTED_DEFAULTS.get((name, p[0]), p[2])] for p in old or []]
            assert accepts_the_same_calls(old, now[name] or []), name


@long_steps
@every_release
def test_attributes(release):
    now = interface.attributes()
    for name, old in recorded(release, "attributes").items():
        assert set(old) <= set(now[name]), name


@every_release
def test_command_line_flags(release):
    now = interface.flags()
    for flag, (values, default, choices) in recorded(release, "flags").items():
        assert now[flag][:2] == [values, default], flag
        assert not now[flag][2] or set(choices) <= set(now[flag][2]), flag
