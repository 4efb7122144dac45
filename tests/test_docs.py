"""The manual's code runs, and its links lead somewhere. A block after `<!-- not run -->` is left out."""

import random
import re
import shlex
import shutil

import pytest
from support import ROOT

import gpusim
from gpusim._cli import main

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```(python|toml|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)
WITH_CODE = [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))]


def run_commands(text):
    for line in text.splitlines():
        if found := re.search(r"(?:^|/bin/)gpusim (.*)", line):
            with pytest.raises(SystemExit) as caught:
                main(shlex.split(found[1], comments=True))
            assert not caught.value.code, line


@pytest.mark.slow  # `.ci/run` runs these too
@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("secrets.randbits", random.Random(1).getrandbits)  # for the calls that name no seed
    names = {"__name__": "page"}
    for language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(text, names)
        elif language == "toml":
            (path := tmp_path / "examples" / "page.toml").write_text(text)
            assert gpusim.simulate(gpusim.load(path), [1], seed=1).attrs["complete"]
        else:
            run_commands(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_scripts_exist(page):
    text = page.read_text(encoding="utf-8")
    targets = [page.parent / target for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", text)]
    targets += [ROOT / target for target in re.findall(r"\b(?:benchmarks|tests|examples|kernels)/[\w./-]+\w", text)]
    assert not [target for target in targets if not target.exists()]


def test_each_picture_is_shown_and_has_a_script_that_draws_it():
    pages = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    scripts = [
        *ROOT.glob("benchmarks/*.py"),
        *ROOT.glob("examples/*.py"),
        ROOT / "README.md",
        ROOT / "docs/tutorial.md",
        ROOT / "docs/waits.md",
        ROOT / "docs/fitting.md",
    ]
    code = re.sub(r"!\[.*\]\(.*\)", "", "".join(script.read_text(encoding="utf-8") for script in scripts))
    for picture in (ROOT / "docs" / "images").iterdir():
        assert f"images/{picture.name})" in pages
        assert re.search(rf"{picture.name}|def {picture.stem}\(", code) or picture.stem in ("psi_sis", "controls"), (
            picture
        )


def test_only_what_needs_other_machines_or_runs_the_tests_is_left_out():
    for page in PAGES:
        for block in re.findall(r"<!-- not run -->\n```\w+\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
            assert re.search("SLURM|pytest", block), page
