import sys
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).parents[2]))  # benchmarks/ is not installed
from benchmarks import results


@pytest.fixture
def page(tmp_path, monkeypatch):
    path = tmp_path / "results.md"
    path.write_text("# Results\n\n## First\n\n### Old\n\nkept\n\n## Second\n")
    monkeypatch.setenv(results.PAGE_VARIABLE, str(path))
    return path


def test_a_table_replaces_its_own_section_alone(page):
    for value in (1, 2):
        results.publish("First", "New", ["a|b"], [[value]], "Note.", command="run it")
    text = page.read_text()
    assert text.startswith("# Results\n\n## First\n\n### Old\n\nkept\n\n### New\n\nNote.\n\n")
    assert "|a\\|b|\n|---|\n|2|\n\n`run it` on " in text
    assert text.count("### New") == 1 and text.endswith("\n\n## Second\n")


def test_nothing_is_written_unasked(page, monkeypatch, capsys):
    before = page.read_text()
    monkeypatch.delenv(results.PAGE_VARIABLE)
    results.publish("First", "New", ["a"], [[12345]])
    assert page.read_text() == before and "12345" in capsys.readouterr().out
