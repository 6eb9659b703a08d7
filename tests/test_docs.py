"""The manual: its code runs, its links lead somewhere, and it lists every public name."""

import os
import re
import subprocess
import sys

import pytest
from paths import ROOT

import firedrake_netdg as nd

PAGES = [ROOT / "README.md", ROOT / "tests/README.md", *sorted(ROOT.glob("docs/*.md"))]


def code(page, language):
    return "\n".join(re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text()))


@pytest.mark.validation
@pytest.mark.parametrize(
    "page, language",
    [(page, language) for page in PAGES for language in ("python", "sh") if code(page, language)],
    ids=lambda value: getattr(value, "name", value),
)
def test_the_code_runs(page, language, in_tmp):
    (in_tmp / "tests").symlink_to(ROOT / "tests")
    netdg = in_tmp / "netdg"
    netdg.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m firedrake_netdg "$@"\n')
    netdg.chmod(0o755)
    paths = {"PATH": f"{in_tmp}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": str(ROOT)}
    shell = [sys.executable, "-c"] if language == "python" else ["bash", "-ec"]
    done = subprocess.run(
        [*shell, code(page, language)], env=os.environ | paths, capture_output=True, text=True
    )
    assert done.returncode == 0 and "did not use" not in done.stderr, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", page.read_text()):
        target = page.parent / file
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text()))
    assert set(nd.__all__) <= listed
