"""Runs the examples of each page in order: `python` blocks, and `sh` blocks line by line."""

import dataclasses
import re
import shlex
import sys

import pytest
from helpers import BIN, ROOT, run

from pypesto_global import OPTIMIZERS
from pypesto_global.commands.main import main
from pypesto_global.optimization.optimizers.settings import Settings

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    code = "".join(text for language, text in examples(page) if language == "python")
    for line in "".join(text for language, text in examples(page) if language == "sh").splitlines():
        words = shlex.split(line, comments=True)
        if words[0] == "mpiexec":
            assert run(BIN / words[3], *words[4:], ranks=words[2]).returncode == 0
        else:
            assert words[0] == "pypesto-global" and main(words[1:]) == 0
    if code:
        (tmp_path / "example.py").write_text(code)
        done = run(sys.executable, "example.py")
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in target.read_text().lower()


def test_every_option_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    kinds = {Settings, *(kind for method in OPTIMIZERS.values() for kind in method._option_kinds)}
    names = [field.name for kind in kinds for field in dataclasses.fields(kind)]
    assert [name for name in names if f"`{name}`" not in text] == []
