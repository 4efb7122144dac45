"""The manual's code runs, and its links lead somewhere. A block after `<!-- not run -->` is left out."""

import re
import shlex
import shutil

import pytest
from support import ROOT

import gpusim
from gpusim._cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```(python|toml|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)
WITH_CODE = [page for page in PAGES if BLOCK.search(page.read_text())]


def run_commands(text):
    for line in text.splitlines():
        if found := re.search(r"(?:^|/bin/)gpusim (.*)", line):
            with pytest.raises(SystemExit) as caught:
                main(shlex.split(found[1], comments=True))
            assert not caught.value.code, line


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(text, names)
        elif language == "toml":
            (path := tmp_path / "examples" / "page.toml").write_text(text)
            assert gpusim.simulate(gpusim.load(path), [1], seed=1).attrs["complete"]
        else:
            run_commands(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_scripts_exist(page):
    text = page.read_text()
    targets = [page.parent / target for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", text)]
    targets += [ROOT / target for target in re.findall(r"\b(?:benchmarks|tests|examples|kernels)/[\w./-]+\w", text)]
    assert not [target for target in targets if not target.exists()]
