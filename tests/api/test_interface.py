"""The functions, the flags and the declared options say the same, and tools understand them."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

import mfdask
from mfdask._accessors import FieldAccessor, ResultAccessor
from mfdask.assembly.options import AssembleOptions
from mfdask.cli import main
from mfdask.io.ebsd.crystal_map import from_crystal_map, to_crystal_map
from mfdask.io.options import ReadOptions
from mfdask.jobs.options import MANIFOLDS, FieldOptions, RunOptions
from mfdask.labelling.options import LabelOptions
from mfdask.microstructure.options import GrainOptions
from mfdask.reconstruction.options import ParentOptions

ROOT = Path(__file__).parents[2]
SHARED = (FieldOptions, ReadOptions, RunOptions)
FUNCTIONS = [mfdask.open, mfdask.label, mfdask.fit, mfdask.assemble, mfdask.grains]
FUNCTIONS += [mfdask.parents]
ACCESSOR_METHODS = [
    method
    for accessor in (FieldAccessor, ResultAccessor)
    for name, method in vars(accessor).items()
    if not name.startswith("_")
]
MANIFOLD_CLASSES = [
    getattr(mfdask, name) for name in ("Manifold", "Euclidean", "SPD", "Orientation", "Product")
]
PUBLIC = [*FUNCTIONS, *ACCESSOR_METHODS, *MANIFOLD_CLASSES, from_crystal_map, to_crystal_map]


def defaults_of(*groups):
    return {name: getattr(group, name) for group in groups for name in group.declared()}


@pytest.mark.parametrize(
    ("function", "own", "shared"),
    [
        (mfdask.label, [LabelOptions, FieldOptions, RunOptions], [ReadOptions]),
        (mfdask.grains, [GrainOptions], SHARED),
        (mfdask.assemble, [AssembleOptions], SHARED),
        (mfdask.parents, [ParentOptions], SHARED),
        (mfdask.open, [ReadOptions], []),
    ],
)
def test_a_signature_has_the_declared_options_and_their_defaults(function, own, shared):
    parameters = list(inspect.signature(function).parameters.values())[1:]
    written = {each.name: each.default for each in parameters if each.name != "output"}
    assert defaults_of(*own).items() <= written.items() <= defaults_of(*own, *shared).items()


@pytest.mark.parametrize("public", PUBLIC, ids=lambda each: each.__qualname__)
def test_each_parameter_has_an_entry_of_its_own(public):
    _, *parts = re.split(r"^(\w[\w ]*)\n-+\n", inspect.getdoc(public), flags=re.M)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    entries = re.findall(r"^\**(\S+)(?: : .*)?\n    \S", sections.get("Parameters", ""), re.M)
    assert entries == [name for name in inspect.signature(public).parameters if name != "self"]


def test_the_docstring_of_label_names_every_manifold():
    assert [name for name in MANIFOLDS if f'"{name}"' not in mfdask.label.__doc__] == []


@pytest.mark.parametrize("public", PUBLIC, ids=lambda each: each.__qualname__)
def test_the_example_runs(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0
    assert failed == 0


def test_a_type_checker_finds_misspelt_names_and_choices(tmp_path):
    lines = [
        "import mfdask",
        "mfdask.label('a.png', 3, variant='paper', manifold=mfdask.SPD())",
        "mfdask.lable('a.png', 3)",
        "mfdask.label('a.png', 3, variant='papre')",
        "mfdask.label('a.png', 3, manifold='sdp')",
        "mfdask.grains('a.ctf', treshold=3)",
    ]
    (tmp_path / "program.py").write_text("\n".join(lines), encoding="utf-8")
    # Reading the types of all libraries would take a minute, and decides nothing here.
    settings = "[mypy]\nfollow_imports = skip\nignore_missing_imports = True\n"
    settings += "[mypy-mfdask.*]\nfollow_imports = silent\n"
    (tmp_path / "mypy.ini").write_text(settings, encoding="utf-8")
    command = [sys.executable, "-m", "mypy", "--no-site-packages", tmp_path / "program.py"]
    command += ["--config-file", tmp_path / "mypy.ini", "--cache-dir", tmp_path / "cache"]
    outcome = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    output = outcome.stdout + outcome.stderr
    assert re.findall(r"program\.py:(\d+): error", output) == ["3", "4", "5", "6"], output


@pytest.mark.parametrize("name", main.commands)
def test_the_example_in_a_help_text_is_a_valid_command(name):
    text = CliRunner().invoke(main, [name, "--help"]).stdout
    examples = re.findall(rf"^    mfdask {name} (.*)", text, re.M)
    assert examples
    for example in examples:
        assert main.commands[name].make_context(name, example.split()).params


def test_help_lists_the_flags_under_headings():
    text = CliRunner().invoke(main, ["label", "--help"]).stdout
    sections = dict(re.findall(r"^(\S.*):\n((?: .*\n)+)", text, re.M))
    assert "--sample FILE" in sections["Priors"]
    assert "--epsilon" in sections["The filter"]


@pytest.mark.parametrize("words", ["--tensor-order upper", "--iterations-per-pass 3"])
def test_a_flag_that_does_nothing_for_grains_is_accepted_but_not_listed(words):
    assert words.split()[0] not in CliRunner().invoke(main, ["grains", "--help"]).stdout
    context = main.commands["grains"].make_context("grains", ["a", "b", *words.split()])
    assert context.params["input"] == "a"


# The flags of format version 1's release. Scripts depend on each of them.
READING = "variable tensor-order symmetry columns angle-unit z-step"
RUNNING = "chunks workers memory scheduler cluster overwrite no-overwrite resume no-resume quiet"
CHECKPOINTED = f"{READING} {RUNNING} mask iterations-per-pass dry-run no-dry-run json"
DRAWING = f"{READING} input direction slice overwrite no-overwrite"
RELEASED_FLAGS = {
    "label": f"{CHECKPOINTED} priors sample sample-mean refine no-refine seed weights init-weights "
    "epsilon tolerance max-iterations cutoff scale variant polish no-polish phase-distance table "
    "no-table soft no-soft objective no-objective manifold ndim",
    "grains": f"{CHECKPOINTED} threshold min-size smoothing quality max-gap",
    "convert": f"{READING} {RUNNING} what manifold ndim",
    "info": f"{READING} manifold ndim json",
    "plot": f"{DRAWING} view manifold ndim",
    "report": DRAWING,
}


@pytest.mark.parametrize(("name", "flags"), RELEASED_FLAGS.items())
def test_released_flags_are_still_accepted(name, flags):
    options = [each for each in main.commands[name].params if isinstance(each, click.Option)]
    accepted = {flag for each in options for flag in (*each.opts, *each.secondary_opts)}
    assert {f"--{flag}" for flag in flags.split()} - accepted == set()
