"""The manual names everything that is public, and all that it names or links to exists."""

import re
from dataclasses import fields
from importlib import import_module

import pytest
from typer.main import get_command

import cli
from mocap.pipeline.config import read_config
from mocap.pipeline.settings import TABLES

SOURCE_FOLDERS = ("benchmarks", "calib", "configs", "make", "mmdm", "mocap", "tests")
OTHER_PROGRAMS_FLAGS = {
    "--help", "--index-url", "--no-deps", "--nthreads", "--quick", "--torch-backend", "--write",
}  # fmt: skip


@pytest.fixture(scope="module")
def pages(root):
    paths = [root / "README.md", root / "CHANGELOG.md", *sorted((root / "docs").rglob("*.md"))]
    return {path: path.read_text(encoding="utf-8") for path in paths}


@pytest.fixture(scope="module")
def reference(root, pages):
    return "\n".join(
        text
        for path, text in pages.items()
        if path.parent == root / "docs" and path.stem != "results"
    )


def commands(command=None, words=()):
    command = command or get_command(cli.app)
    yield words, command
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from commands(subcommand, (*words, name))


def flags():
    options = (option for _, command in commands() for option in command.params)
    return {flag for o in options for flag in (*o.opts, *o.secondary_opts) if flag[:2] == "--"}


def anchors(text):
    headings = re.findall(r"^#+ (.+)", re.sub(r"(?s)```.*?```", "", text), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_resolves_and_every_page_and_picture_is_linked(root, pages):
    broken, linked = [], set()
    for path, text in pages.items():
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", text):
            file, _, anchor = link.partition("#")
            linked.add(target := (path.parent / file).resolve() if file else path)
            if not target.exists() or (anchor and anchor not in anchors(pages[target])):
                broken.append(f"{path.name}: {link}")
    assert broken == []
    assert {*pages, *(root / "docs/images").iterdir()} - linked == {root / "README.md"}


def test_the_pages_that_the_code_points_to_exist(root):
    files = [path for name in SOURCE_FOLDERS for path in (root / name).rglob("*")]
    pointers = {
        (pointer, path.name)
        for path in files
        if path.suffix in (".py", ".mk", ".toml", ".html")
        for pointer in re.findall(r"docs/[\w/-]+\.md", path.read_text(encoding="utf-8"))
    }
    assert pointers
    assert [each for each in pointers if not (root / each[0]).exists()] == []


def test_the_modules_and_folders_that_the_manual_names_exist(root, pages):
    text = "\n".join(pages.values())
    paths = re.findall(rf"`((?:{'|'.join(SOURCE_FOLDERS)})/[\w/.]*)`", text)
    modules = re.findall(r"python -m ((?:benchmarks|mocap)\.[\w.]*\w)", text)
    paths += [f"{module.replace('.', '/')}.py" for module in modules]
    assert [path for path in paths if not (root / path).exists()] == []


def test_every_command_is_in_the_reference(reference):
    names = [" ".join(words) for words, _ in commands()]
    assert [name for name in names if not re.search(rf"(`|mocap ){name}\b", reference)] == []


def test_the_reference_has_every_flag_and_the_manual_no_other(root, pages, reference):
    def named(text):
        return set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text))

    assert flags() - named(reference) == set()
    manual = "\n".join(text for path, text in pages.items() if path.stem != "results")
    assert named(manual) - flags() - OTHER_PROGRAMS_FLAGS == set()


def test_every_setting_is_in_the_reference(reference):
    keys = {field.name for settings in TABLES.values() for field in fields(settings)}
    keys = {key for key in keys if f"--{key.replace('_', '-')}" not in flags()}
    assert [key for key in keys if not re.search(rf"[`.]{key}`", reference)] == []


@pytest.mark.parametrize("package", ["mocap", "calib", "mmdm"])
def test_every_public_name_is_in_the_reference(root, pages, package):
    module = import_module(package)
    assert module.__all__
    for name in module.__all__:
        assert getattr(module, name) is not None
        assert re.search(rf"[`.]{name}\b", pages[root / "docs/api.md"]), name


def test_every_command_line_in_the_manual_parses(pages, shell_lines):
    known = dict(commands())
    lines = [words[1:] for page in pages for words in shell_lines(page) if words[:1] == ["mocap"]]
    assert lines
    for words in lines:
        name = max((name for name in known if tuple(words[: len(name)]) == name), key=len)
        known[name].make_context("mocap", words[len(name) :])  # raises for a wrong command line


def test_the_example_of_a_config_file_is_valid(blocks, tmp_path):
    (text,) = blocks("docs/commands.md", "toml")
    (tmp_path / "config.toml").write_text(text, encoding="utf-8")
    assert read_config(tmp_path / "config.toml")["refine"] == {"method": "classical"}
