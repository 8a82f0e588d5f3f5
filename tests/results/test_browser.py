"""report.html in Chromium."""

import os
import shutil

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

import abmda
from tests.results.prior_results import (
    ODD_NAMES,
    SCRIPT,
    Drifters,
    in_a_field,
    oddly_named,
    on_a_grid,
)
from tests.results.surveys import fitted

QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage"
)
DARKEST_SQUARE = """
    const canvas = document.querySelector("canvas"), { width, height } = canvas;
    const copy = new OffscreenCanvas(width, height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const { data } = copy.getImageData(0, 0, width, height);
    const reds = data.filter((_, i) => i % 4 == 0), darkest = reds.indexOf(Math.min(...reds));
    return [darkest % width, height - 1 - Math.floor(darkest / width)];
"""
MARKED_SQUARES = """
    const marks = document.querySelector("canvas.marks"), side = marks.height / 4;
    const copy = new OffscreenCanvas(marks.width, marks.height);
    const pen = copy.getContext("2d", { willReadFrequently: true });
    pen.drawImage(marks, 0, 0);
    const squares = [0, 1].flatMap((x) => [0, 1, 2, 3].map((y) => [x, y]));
    return squares.filter(([x, y]) =>
        pen.getImageData(x * side, (3 - y) * side, side, side).data.some(Boolean));
"""


def open_browser(profile):
    names = ("chromium", "chromium-browser", "google-chrome")
    binary, driver = next(filter(None, map(shutil.which, names)), ""), shutil.which("chromedriver")
    if not (binary and driver):
        pytest.skip("needs chromium and chromedriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    for flag in (*QUIET.split(), f"--user-data-dir={profile}", *as_root):
        options.add_argument(flag)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SE_OFFLINE", "true")
        patch.setenv("SE_AVOID_STATS", "true")
        return webdriver.Chrome(options, webdriver.ChromeService(driver))


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with open_browser(tmp_path_factory.mktemp("profile")) as browser:
        yield browser


@pytest.fixture
def show(browser, tmp_path):
    def show(result):
        result.save(tmp_path / "out")
        alone = (tmp_path / "out" / "report.html").rename(tmp_path / "report.html")
        browser.set_window_size(1200, 900)
        browser.get(alone.as_uri())
        until(browser, lambda: text(browser, "output"))

    yield show
    # The page's policy forbids every request, so one that was tried would be logged.
    assert browser.get_log("browser") == []


def find(browser, selector):
    return browser.find_elements(By.CSS_SELECTOR, selector)


def text(browser, selector):
    return find(browser, selector)[0].text


def until(browser, condition):
    WebDriverWait(browser, 60, poll_frequency=0.05).until(lambda _: condition())


def test_it_opens_with_the_verdict_and_has_every_part(browser, show):
    show(on_a_grid().result({"run_file": "cats/run.toml", "run_file_text": "steps = 5"}))
    sections = [each.get_attribute("id") for each in find(browser, "section")]
    assert sections == [
        *("verdict", "summary", "predictions", "over-time", "map", "parameters", "pairs"),
        *("statistics", "record", "variables"),
    ]
    assert text(browser, "h1") == "Converged"
    assert "Beta(alpha=8, beta=2)" in text(browser, "#parameters")
    assert "matched exactly" in text(browser, "#predictions")
    assert all(each in text(browser, "#record") for each in (str(2**70), "numba", "steps = 5"))
    assert len(find(browser, "#variables svg")) == 8 and not find(browser, "[src], a[href]")


def test_every_mark_lies_within_its_chart(browser, show):
    show(on_a_grid().result())
    outside = browser.execute_script("""
        return [...document.querySelectorAll("svg g path, svg text")].map((part) => {
            const box = part.getBoundingClientRect();
            const frame = part.closest("svg").getBoundingClientRect();
            return part.textContent != "" || part.tagName == "path" ? Math.max(
                frame.left - box.left, box.right - frame.right,
                frame.top - box.top, box.bottom - frame.bottom) : 0;
        });
    """)
    assert len(outside) > 100 and max(outside) < 2


def test_the_slider_moves_the_map_through_time(browser, show):
    prior = on_a_grid()
    show(prior.result(dates=np.datetime64("2024-02-28") + np.arange(6)))
    assert browser.execute_script(DARKEST_SQUARE) == [1, 2]
    find(browser, "input")[0].send_keys(Keys.HOME, Keys.RIGHT)
    assert text(browser, "output") == "t = 1, 2024-02-29"
    assert browser.execute_script(DARKEST_SQUARE) == [1, 1]

    canvas = find(browser, "canvas")[0]
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", canvas)
    ActionChains(browser, 0).move_to_element_with_offset(canvas, -10, 0).perform()
    assert text(browser, ".reading") == f"x = 1, y = 1: about {prior.occupancy[:, 1, 4].mean():.0f}"

    find(browser, "button")[0].click()
    until(browser, lambda: not text(browser, "output").startswith("t = 1"))


def test_sampled_agents_move_on_the_map_and_readings_are_framed(browser, show):
    model = Drifters(x=range(2), y=range(4))
    study = abmda.Study(
        model,
        3,
        parameters={"survival": 1.0},
        inject=[abmda.Inject("fixed", where={"t": 0, "x": 0, "y": 0}, count=1)],
        observe=[abmda.Observe("poisson-count", where={"t": 1, "x": 1, "y": 3}, count=0)],
    )
    show(fitted(study))
    find(browser, "input")[0].send_keys(Keys.HOME)
    assert browser.execute_script(MARKED_SQUARES) == [[0, 0]]
    find(browser, "input")[0].send_keys(Keys.RIGHT)
    assert browser.execute_script(MARKED_SQUARES) == [[0, 1], [1, 3]]
    Select(find(browser, "select")[0]).select_by_visible_text("no draw")
    assert browser.execute_script(MARKED_SQUARES) == [[1, 3]]


def test_it_fits_a_narrow_screen(browser, show):
    show(on_a_grid().result())
    browser.set_window_size(500, 800)
    page = "document.documentElement"
    until(browser, lambda: browser.execute_script(f"return {page}.clientWidth") <= 500)
    assert browser.execute_script(f"return {page}.scrollWidth <= {page}.clientWidth")


def test_labels_stay_text(browser, show):
    prior = oddly_named()
    record = {"warnings": [SCRIPT], "run_file": SCRIPT, "run_file_text": SCRIPT, "choice": SCRIPT}
    show(prior.result(record))
    assert browser.execute_script("return window.ran") is None
    assert len(find(browser, "script")) == 2 and not find(browser, "img")
    assert [each.text for each in find(browser, "tbody th")][:-1] == list(ODD_NAMES[:-1])
    assert text(browser, "#verdict li") == text(browser, "pre") == SCRIPT
    assert SCRIPT in text(browser, "#over-time") and SCRIPT in text(browser, "#map figcaption")


def test_individuals_stand_at_their_coordinates_with_their_chances(browser, show):
    prior = in_a_field()
    show(prior.result())
    assert [each.text for each in find(browser, ".legend span")] == ["S 0100%", "I0..I20 0100%"]
    assert text(browser, ".reading") == f"plant = {SCRIPT} at t = 6: S 100%"
    (plane,) = find(browser, "canvas.plane")
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", plane)
    across, down = (int(0.4 * plane.size[side]) for side in ("width", "height"))
    ActionChains(browser).move_to_element_with_offset(plane, -across, -down).perform()
    healthy = round(100 * prior.occupancy[:, 6, 2].mean())
    until(
        browser, lambda: text(browser, ".reading").startswith(f"plant = c at t = 6: S {healthy}%")
    )
    assert browser.execute_script("return window.ran") is None
