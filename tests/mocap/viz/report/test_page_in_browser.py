"""The report's controls, colours and commands in headless Chromium."""

import re
import shlex

import numpy as np
import pytest

from mocap.io.stagefile.hdf5 import save
from mocap.viz import palette
from mocap.viz.report.page import write_report


@pytest.fixture(scope="module")
def take(with_cameras, cleaned, tmp_path_factory):
    """A walker with a generated wrist, no nose, and an absence from frame 340."""
    motion = cleaned(with_cameras(count=90, first=300))
    motion.people["0"].positions[:, motion.joint_names.index("nose")] = np.nan
    motion.people["0"].positions[40:58] = np.nan
    out = tmp_path_factory.mktemp("takes") / "Ann's $HOME 100%"
    save(motion, out / "refined.h5")
    return write_report(out)


@pytest.fixture(scope="module")
def page(browser, take):
    tab = browser.new_page()
    tab.goto(take.as_uri())
    yield tab
    tab.close()


def test_after_going_back_the_chart_shows_the_joint_that_is_named(page):
    menu, line = page.locator(".joint"), page.locator(".trajectory path.after").first
    charts = {menu.input_value(): line.get_attribute("d")}
    menu.select_option("right knee")
    charts["right knee"] = line.get_attribute("d")
    page.goto("about:blank")
    page.go_back()
    assert len(set(charts.values())) == 2
    assert line.get_attribute("d") == charts[menu.input_value()]


def test_amber_means_generated_alone(page):
    def colour(selector, name):
        return page.locator(selector).first.evaluate(f"node => getComputedStyle(node).{name}")

    assert colour("path.generated", "stroke") == f"rgb{palette.GENERATED}"
    assert colour("path.band", "fill") == f"rgb{palette.person_colour(0)}"
    red, _, blue = map(int, re.findall(r"\d+", colour(".badge.check", "color")))
    assert blue > red


def test_a_persons_shares_are_those_of_the_rows_below(page):
    rows = page.locator(".joints [title=Measured] div").all_inner_texts()
    heading = page.locator(".person summary").inner_text()
    measured, _, missing = map(float, re.findall(r"([\d.]+)%", heading))
    assert measured == pytest.approx(np.mean([float(row[:-1]) for row in rows]), abs=0.1)
    assert missing == pytest.approx(100 * (1 - 72 / 90 * 18 / 19), abs=0.1)


def test_a_finding_gives_the_command_that_opens_its_moment(page, take):
    command = page.locator(".finding", has_text="lost for a while").locator(".command").inner_text()
    assert shlex.split(command) == ["mocap", "view", "--frame", "340", "--out", str(take.parent)]
