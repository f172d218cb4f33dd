"""mm-profile's page in Chromium, and its file in pprof."""

import os
import re
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.support.ui import Select, WebDriverWait

from harness import MM_REPORT, ROOT, run

MM_PROFILE = ROOT / "scripts/mm-profile"
MARKUP = "<img src=x onerror=alert(1)></script><b>"
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --window-size=1300,1500"
    " --disable-background-networking --disable-component-update"
)


def open_browser():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(service=Service(shutil.which("chromedriver")), options=options)


@pytest.fixture(scope="module")
def browser():
    with open_browser() as driver:
        yield driver


def boxes(browser):
    """Those that can be seen: each one's width, colour and element, by its name."""
    script = """return [...document.querySelectorAll('#flame g.slice')].map((box) => {
        const shape = box.querySelector('path');
        return [box.textContent, shape.getBoundingClientRect().width, shape.style.fill, shape];
    })"""
    return {text.partition(" ")[0]: rest for text, *rest in browser.execute_script(script)}


def text_of(browser, identifier):
    return browser.find_element("id", identifier).text


def test_the_page_renders_zooms_and_searches(browser, build, subject, tmp_path):
    run(MM_PROFILE, f"{subject} leak churn; {build('hoarder.cpp')}; true")
    browser.get((tmp_path / "mm-profile.html").as_uri())
    assert re.search(r"peaked at 39\.\d MiB .* shop::take_order", text_of(browser, "answer"))
    assert re.search(r"shop::take_order .*hoarder.cpp:\d+\ninlined in", text_of(browser, "sites"))
    assert "RSS" in text_of(browser, "timeline") and "by address" in text_of(browser, "snapshot")
    assert boxes(browser)["shop::take_order"][0] > 0.9 * boxes(browser)["all"][0] > 1000

    browser.find_element("id", "search").send_keys("TAKE_or")
    assert re.match(r"38\.\d MiB matches", text_of(browser, "matches"))
    assert boxes(browser)["shop::take_order"][1] != boxes(browser)["shop::serve"][1]

    Select(browser.find_element("id", "process")).select_by_index(1)
    Select(browser.find_element("id", "measure")).select_by_visible_text("bytes allocated in all")
    width, _, box = boxes(browser)["leak_many"]
    whole = boxes(browser)["all"][0]
    assert width / whole == pytest.approx(0.2, abs=0.03)
    webdriver.ActionChains(browser).move_to_element(box).click().perform()
    WebDriverWait(browser, 20).until(lambda _: boxes(browser)["leak_here"][0] > 0.95 * whole)
    browser.find_elements("css selector", "#flame g.pathbar path")[0].click()
    WebDriverWait(browser, 20).until(lambda _: "churn" in boxes(browser))
    assert browser.get_log("browser") == []


def test_names_and_command_lines_stay_text(browser, build, tmp_path):
    program = tmp_path / MARKUP.replace("/", "")
    run("objcopy", "-g", "--redefine-sym", f"main={MARKUP}", build("many_blocks.c"), program)
    run(MM_PROFILE, program, 100000, MARKUP, 1, status=None)
    browser.get((tmp_path / "mm-profile.html").as_uri())
    assert MARKUP in text_of(browser, "command") and program.name in text_of(browser, "title")
    assert "src=x" in browser.execute_script("return JSON.stringify(profile().labels)")
    assert not browser.find_elements("css selector", "img, #flame b, #title *, #command *")
    assert browser.get_log("browser") == []


def rows(browser):
    return [row.text for row in browser.find_elements("css selector", "#sites tr")[1:]]


def test_dragging_over_the_timeline_shows_what_grew(browser, build, tmp_path):
    phases = "burst 80\nsleep 300\nburst 0\nsleep 900\nleak 40\nsleep 200\n"
    run(MM_PROFILE, "--keep", build("service.c"), input=phases)
    browser.get((tmp_path / "mm-profile.html").as_uri())
    timeline = text_of(browser, "timeline")
    assert all(word in timeline for word in ("load_burst", "leak_sessions", "seconds", "MiB"))
    assert "load_burst" in rows(browser)[0]
    area = browser.find_element("css selector", "#timeline .nsewdrag")
    drag = webdriver.ActionChains(browser).move_to_element(area).click_and_hold()
    drag.move_by_offset(50, 0).move_by_offset(area.size["width"] // 2 - 51, 0).release().perform()
    WebDriverWait(browser, 20).until(lambda _: "leak_sessions" in rows(browser)[0])
    assert re.search(r"\+(39|40)\.\d MiB", rows(browser)[0]) and "From " in text_of(
        browser, "period"
    )
    assert "leak_sessions" in boxes(browser) and "load_burst" not in boxes(browser)

    run(MM_REPORT, "mm-profile.recording", "--from", 0.9, "-o", "later.html")
    run(MM_PROFILE, "-o", "small.html", build("service.c"), input="leak 10\n")
    run(MM_REPORT, "small.pb", "mm-profile.pb", "-o", "change.html")
    for page, growth in ("later", r"\+(39|40)"), ("change", r"\+(29|30)"):
        browser.get((tmp_path / f"{page}.html").as_uri())
        assert re.search(rf"{growth}\.\d MiB .* leak_sessions", rows(browser)[0])
    assert browser.get_log("browser") == []


MANY_SITES = """
#include <cstdlib>
#include <utility>
template <int N, class T> struct Shelf {
    __attribute__((noinline)) void *operator[](int count) { return std::malloc(count * (N + 1)); }
};
template <int... N> void fill(std::integer_sequence<int, N...>) {
    void *volatile kept[] = {Shelf<N, std::pair<int, long>>()[50000]...};
}
__attribute__((noinline)) void *smallest_of_all() { return std::malloc(20000); }
int main() {
    void *volatile kept = smallest_of_all();
    fill(std::make_integer_sequence<int, 40>());
}
"""


def test_the_table_is_in_view_sorts_and_finds_every_site(browser, tmp_path):
    run("g++", "-g", "-x", "c++", "-", "-o", "shelves", input=MANY_SITES)
    run(MM_PROFILE, "./shelves; ls")
    browser.get((tmp_path / "mm-profile.html").as_uri())
    third = browser.find_elements("css selector", "#sites tr")[3]
    assert third.rect["y"] + third.rect["height"] < 600  # what a browser leaves of 768
    assert "Shelf::operator[]" in rows(browser)[0] and "std::pair" not in rows(browser)[0]
    browser.find_element("css selector", "#sites td b").click()
    assert "Shelf<39, std::pair<int, long> >::operator[](int)" in rows(browser)[0]

    assert "smallest_of_all" not in text_of(browser, "sites")
    browser.find_element("id", "search").send_keys("smallest")
    assert len(rows(browser)) == 1 and "smallest_of_all" in rows(browser)[0]
    browser.find_element("id", "search").send_keys("\b" * 8)
    browser.find_element("id", "more").click()
    assert len(rows(browser)) > 40

    browser.find_elements("css selector", "#sites th button")[-1].click()
    assert "smallest_of_all" in rows(browser)[-1]
    browser.find_elements("css selector", "#sites th button")[3].click()
    assert "Calls ▾" in text_of(browser, "sites")
    assert Select(browser.find_element("id", "measure")).first_selected_option.text.endswith(
        "calls"
    )

    Select(browser.find_element("id", "process")).select_by_index(1)
    browser.get("about:blank")
    browser.back()
    chosen = Select(browser.find_element("id", "process")).first_selected_option.text
    assert chosen.split("] ")[1].split()[0] == text_of(browser, "title").split()[-1]
    assert browser.get_log("browser") == []


def test_pprof_shows_readable_names_and_lines(build):
    run(MM_PROFILE, build("hoarder.cpp"), status=3)
    top = run("go", "tool", "pprof", "-top", "-lines", "-unit=B", "mm-profile.pb").stdout
    size = re.search(r"^ *(\d+)B .* shop::take_order.*hoarder.cpp:\d+", top, re.M)[1]
    assert int(size) == pytest.approx(40e6, rel=0.1)
    run(ROOT / "scripts/mm-run", "--profile", "plain.pb", build("hoarder.cpp"), status=3)
    top = run("go", "tool", "pprof", "-top", "-sample_index=alloc_space", "plain.pb").stdout
    assert "shop::serve" in top
