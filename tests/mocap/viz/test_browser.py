"""The page, the video and the viewer in headless Chromium."""

import io
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from mocap.viz.overlay.mosaic import write_video
from mocap.viz.report.page import write_report

MARKUP = """<img src=x onerror="document.title='ran'"><b>'{{ 7 * 7 }}' & `ü`"""


@contextmanager
def visited(browser, address, width=1200, height=800):
    """A tab that may raise no error, and may ask for nothing but its own address."""
    page, errors = browser.new_page(viewport={"width": width, "height": height}), []
    page.set_default_timeout(90_000)

    def check(route):
        if route.request.url.startswith(address):
            return route.continue_()
        errors.append(route.request.url)
        return route.abort()

    page.route("**/*", check)
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda line: line.type == "error" and errors.append(line.text))
    try:
        page.goto(address)
        yield page
    finally:
        page.close()
    assert errors == []


def test_names_from_files_stay_text(browser, with_cameras, save_take):
    motion = with_cameras({MARKUP: 9.0, "</script>": 1.0, "c": 1.0})
    motion = replace(
        motion,
        people={MARKUP: motion.people["0"]},
        joint_names=tuple(f"{MARKUP}{n}" for n in range(19)),
        notes=(MARKUP,),
        settings={MARKUP: {MARKUP: "</script><script>document.title='ran'</script>"}},
    )
    with visited(browser, write_report(save_take(motion)).as_uri()) as page:
        assert page.title().endswith("take report")
        assert page.locator("img:not(.strip), b:not(.tiles b)").count() == 0
        assert page.locator(".person h2").inner_text() == f"Person {MARKUP}"
        assert page.locator("#cameras td.name").all_inner_texts()[:2] == [MARKUP, "</script>"]
        assert page.locator("#verdict").inner_text().count(MARKUP) == 3  # camera, person, note


def test_trajectories_give_the_chosen_joints_true_values(browser, with_cameras, cleaned, save_take):
    motion = cleaned(with_cameras(count=61, first=300))
    with visited(browser, write_report(save_take(motion)).as_uri()) as page:
        chart = page.locator(".trajectory")
        assert chart.locator(".joint").input_value() == "left wrist"
        for joint, state in (("left wrist", "generated"), ("right knee", "measured")):
            chart.locator(".joint").select_option(joint)
            chart.locator(".panel").first.hover(force=True)
            tip = page.locator("#tip").inner_text()
            position = motion.people["0"].positions[
                30, motion.joint_names.index(joint.replace(" ", "_"))
            ]
            assert tip.startswith(f"frame 330, 11.00 s\n{state}:")
            assert list(map(float, re.findall(r"-?\d+\.\d{3}", tip))) == pytest.approx(
                position, abs=1e-3
            )
            has_band = bool(chart.locator("path.band").first.get_attribute("d"))
            assert has_band == tip.endswith("± 40 mm") == (state == "generated")
        page.set_viewport_size({"width": 390, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_the_video_plays(browser, walker, save_take):
    out = write_video(save_take(walker(count=6))).parent
    (out / "play.html").write_text('<video src="overlay.mp4" muted autoplay></video>')
    page = browser.new_page()
    page.set_default_timeout(90_000)
    page.goto((out / "play.html").as_uri())
    page.wait_for_function("(v => v.ended || v.error)(document.querySelector('video'))")
    video = page.evaluate("(v => [v.ended, v.duration])(document.querySelector('video'))")
    page.close()
    assert video == [True, pytest.approx(0.2, abs=0.01)]


@contextmanager
def viewer(out, *more):
    arguments = ["view", "--out", str(out), "--port", "0", "--no-browser", *more]
    command = [sys.executable, "-c", "import cli; cli.main()", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline())[0]
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
        finally:
            process.kill()


def count_colours(page):
    """How many pixels of the scene, left of the panel, are blue, green and amber."""
    shot = page.screenshot(clip={"x": 0, "y": 0, "width": 460, "height": 440})
    hue, saturation, _ = np.array(Image.open(io.BytesIO(shot)).convert("HSV")).T
    degrees = hue[saturation > 110] * (360 / 255)
    return [int((np.abs(degrees - centre) < 15).sum()) for centre in (215, 160, 42)]


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to one process")
def test_the_viewer_is_worked_with_keys_and_clicks(browser, with_cameras, cleaned, save_take):
    """One visit for all of it, because a browser without a graphics card is slow to start."""
    motion = cleaned(with_cameras(people=2, first=300), joint="nose")
    motion.people["1"].positions[30:] += 2  # a jump, which the verdict finds
    out = save_take(motion)
    with viewer(out, "--frame", "332") as address, visited(browser, address, 800, 600) as page:

        def arrives_at(frame):
            page.get_by_text(f"Frame {frame} at").wait_for()

        def button(name):
            return page.get_by_role("button", name=name, exact=True)

        def open_tab(name):
            page.get_by_role("tab", name=name).click(force=True)

        page.add_style_tag(content=".mantine-Notification-root { display: none }")
        arrives_at(332)
        page.get_by_text("Person 1: 1 generated").wait_for()
        assert any(min(count_colours(page)) > 3 for _ in range(10))
        page.set_viewport_size({"width": 640, "height": 600})

        # On a slow machine, clicks arrive together and before any timer has fired.
        button("+1").evaluate("button => { for (let i = 0; i < 7; i++) button.click() }")
        arrives_at(339)
        for key in ("ArrowRight", "Shift+ArrowLeft", "ArrowLeft", "ArrowLeft"):
            page.keyboard.press(key)
        arrives_at(328)

        page.keyboard.press("Space")
        page.get_by_text("Frame 328 at").wait_for(state="detached")
        box = page.get_by_label("Go to frame")
        box.select_text()
        box.press_sequentially("315", delay=100)
        arrives_at(315)
        button("Play").wait_for()
        assert box.input_value() == "315"

        strips = page.locator(".mocap-strips")
        strips.click(position={"x": strips.bounding_box()["width"] * 50.5 / 60, "y": 8})
        arrives_at(350)
        open_tab("Findings")
        page.keyboard.press("ArrowRight")  # it steps, and does not go on to the next tab
        arrives_at(351)
        assert page.get_by_role("tab", name="Findings").get_attribute("aria-selected") == "true"
        jump = page.locator("button[data-frame]").first
        jump.dispatch_event("click")
        arrives_at(re.search(r"(\d+):", jump.inner_text())[1])

        box.fill("303")  # the second person's body leaves the scene
        arrives_at(303)
        open_tab("Edit")
        page.get_by_label("Person", exact=True).first.dispatch_event("click")
        page.get_by_role("option", name="1", exact=True).click(force=True)
        page.keyboard.press("ArrowLeft")  # the menu has given the keys back
        arrives_at(302)
        button("Delete").dispatch_event("click")
        page.get_by_text("Done: delete person 1").wait_for()
        assert page.locator(".mocap-strips img").count() == 1

        open_tab("Export")
        button("Export").dispatch_event("click")
        page.get_by_text("Wrote people.glb").wait_for()
        assert (out / "export/refined/people.glb").is_file()
