"""Objects and commands that explain themselves."""

import doctest
import inspect
import io
import re
import shlex
import shutil

import pytest
from support import ROOT, command, example

import gpusim
from gpusim._cli import gpusim as commands
from gpusim._cli import main
from gpusim._ensemble.dispatch import Bar


def test_a_model_shows_its_reactions_axes_and_units():
    text = repr(example("towns_by_age"))
    assert all(word in text for word in ("infection: S -> E", "patch ", "age ", "units", "counts", "in days from"))
    assert len(repr(gpusim.Model([f"X{k} -> ; X{k}" for k in range(999)])).splitlines()) < 40


def test_a_users_text_stays_text():
    nasty = "<script>\x1b[2J$x$"
    model = gpusim.Model(["X -> ; X"], {"X": 5}, patches=[nasty, "b"])
    found = gpusim.estimate(model, {nasty: "sum(X)"}, 1, 0.5, seed=1)
    for shown in (model, found):
        assert "&lt;script&gt;" in shown._repr_html_() and "<script" not in shown._repr_html_()
        assert "<script>" in repr(shown) and "\x1b" not in repr(shown)


@pytest.mark.parametrize("name", [name for name in gpusim.__all__ if not re.search("Error|__|rule", name)])
def test_each_public_docstring_has_its_arguments_and_an_example_that_runs(name, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    public = getattr(gpusim, name)
    if inspect.isfunction(public) or name == "Model":
        described = re.findall(r"^ {4}([\w, ]+):", inspect.getdoc(public), re.MULTILINE)
        assert set(", ".join(described).split(", ")) == set(inspect.signature(public).parameters)
    test = doctest.DocTestParser().get_doctest(public.__doc__, {"gpusim": gpusim}, name, None, 0)
    assert test.examples and not doctest.DocTestRunner().run(test).failed


@pytest.mark.parametrize("name", commands.commands)
def test_each_commands_help_has_an_example_that_parses(name, capsys):
    with pytest.raises(SystemExit):
        main([name, "--help"])
    own, *arguments = shlex.split(capsys.readouterr().out.partition("Example:")[2])[1:]
    assert own == name and commands.commands[name].make_context(name, arguments).params is not None


@pytest.mark.slow
def test_a_piped_command_writes_no_progress_bar():
    done = command(
        "estimate", "examples/sis.toml", "--observe", "I", "--time", 20, "--max-time", 4, "--method", "gillespie"
    )
    assert done.returncode == 0 and "±" in done.stdout and not re.search(r"\r|\||paths/s", done.stderr)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_bar_appears_only_on_a_terminal(is_terminal, monkeypatch):
    monkeypatch.setattr("gpusim._ensemble.dispatch.LONG_RUN", -1)
    monkeypatch.setattr("sys.stderr", stream := io.StringIO())
    stream.isatty = lambda: is_terminal
    bar = Bar(True, 10, "run")
    bar.show(5)
    bar.close()
    assert ("50%" in stream.getvalue()) == is_terminal
