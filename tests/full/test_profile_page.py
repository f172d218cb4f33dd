"""mm-profile's page in Chromium, and its file in pprof."""

import os
import re
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.ui import Select, WebDriverWait

from harness import MM_REPORT, ROOT, run
from running import MM_PROFILE, finish, start_sampling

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
    assert re.search(r"peaked at 39\.\d MiB ±.* shop::take_order", text_of(browser, "answer"))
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
    script = "return [...document.querySelectorAll('#sites tr')].map((row) => row.innerText)"
    return [" ".join(row.split()) for row in browser.execute_script(script)[1:]]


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


def fills(browser):
    return {name: fill for name, (_, fill, _) in boxes(browser).items()}


def test_a_search_shows_the_way_to_a_deep_match_and_redraws_nothing(browser, build, tmp_path):
    source = "#include <stdlib.h>\nvoid *step0(void) { return malloc(9000000); }\n"
    source += "".join(f"void *step{n + 1}(void) {{ return step{n}(); }}\n" for n in range(40))
    source += "void *other(void) { return malloc(9000000); }\nint main() { step40(); other(); }"
    run("cc", "-g", "-x", "c", "-", "-o", "deep", input=source)
    run(MM_PROFILE, "./deep")
    browser.get((tmp_path / "mm-profile.html").as_uri())
    assert "step0" not in boxes(browser)
    drawn = boxes(browser)["step40"][2]
    browser.find_element("id", "search").send_keys("step0")
    assert fills(browser)["step40"] == fills(browser)["step30"] != fills(browser)["other"]
    assert boxes(browser)["step40"][2] == drawn
    tinted = fills(browser)["step40"]
    for name in ("step40", "other"):
        webdriver.ActionChains(browser).move_to_element(boxes(browser)[name][2]).perform()
    assert fills(browser)["step40"] == tinted and browser.get_log("browser") == []


def test_the_keyboard_reaches_ranges_zoom_and_names(browser, build, tmp_path):
    lines = "cache 300\nsleep 1500\n" + "cache 30\nleak 1\nsleep 20\n" * 8
    run(MM_PROFILE, build("service.c"), input=lines)
    browser.get((tmp_path / "mm-profile.html").as_uri())

    def press(*keys):
        webdriver.ActionChains(browser).send_keys(*keys).perform()

    def tab_to(selector):
        for _ in range(60):
            press(Keys.TAB)
            if browser.execute_script(f"return document.activeElement.matches('{selector}')"):
                return
        raise AssertionError(selector)

    tab_to("#from")
    press("1.2", Keys.ENTER)
    WebDriverWait(browser, 20).until(lambda _: "leak_sessions" in rows(browser)[0])
    assert "±" in rows(browser)[0] and all(" ~ " in row for row in rows(browser)[1:])
    assert "leak_sessions" in boxes(browser) and "cache_put" not in boxes(browser)
    tab_to("#sites td button")
    press(Keys.ENTER)
    assert rows(browser)[0].count("leak_sessions") == 2
    tab_to("#zoom button")
    press(Keys.ENTER, Keys.ENTER)
    assert text_of(browser, "chosen") == "leak_sessions"
    press(Keys.ENTER)
    assert text_of(browser, "chosen") == "main" and browser.get_log("browser") == []


def test_a_right_to_left_name_leaves_the_figure_after_it_alone(browser, build, tmp_path):
    run("objcopy", "-g", "--redefine-sym=leak_sessions=שלום", build("service.c"), "program")
    run(MM_PROFILE, "./program", "x" * 2000, input="leak 20\n")
    browser.get((tmp_path / "mm-profile.html").as_uri())
    script = """const label = [...document.querySelectorAll('#flame text')]
            .find((each) => each.textContent.startsWith('שלום'));
        return [0, label.textContent.search(/[0-9]/)]
            .map((at) => label.getStartPositionOfChar(at).x)"""
    name, figure = browser.execute_script(script)
    assert name < figure
    assert "x…" in browser.find_element("id", "command").get_attribute("textContent")


def test_the_page_tells_turnover_and_no_moment_is_above_the_peak(browser, start, build, tmp_path):
    service = start()
    service.do("cache 30")
    tool = start_sampling(service)
    service.do("cache 40")
    service.do("leak 5")
    finish(tool)
    browser.get((tmp_path / "mm-profile.html").as_uri())
    assert re.search(r"changed by \+[5-7]\.\d MiB.* from leak_sessions", text_of(browser, "answer"))
    assert "turnover" in next(row for row in rows(browser) if "cache_put" in row)

    source = "#include <stdlib.h>\nint main() { for (int i = 0; i < 2000000; i++) malloc(1); }"
    run("cc", "-w", "-fno-builtin", "-x", "c", "-", "-o", "tiny", input=source)
    run(MM_PROFILE, "./tiny")
    browser.get((tmp_path / "mm-profile.html").as_uri())
    sizes = r"when ([\d.]+) MiB was live; the peak was ([\d.]+) MiB"
    moment, peak = map(float, re.search(sizes, text_of(browser, "snapshot")).groups())
    assert moment <= peak


def test_pprof_names_a_stripped_program_later(build):
    program = build("service.c")
    run("strip", "-o", "stripped", program)
    run(MM_PROFILE, "./stripped", input="leak 20\n")
    raw = run("go", "tool", "pprof", "-raw", "-symbolize=none", "mm-profile.pb").stdout
    assert re.search(r"Build ID: (\w+)", run("readelf", "-n", program).stdout)[1] in raw
    flags = ("-top", "-sample_index=inuse_objects", program, "mm-profile.pb")
    top = run("go", "tool", "pprof", *flags).stdout
    count = re.search(r"^ *(\d+) .* leak_sessions", top, re.M)[1]
    assert int(count) == pytest.approx(21000, rel=0.1)


def test_pprof_shows_readable_names_and_lines(build):
    run(MM_PROFILE, build("hoarder.cpp"), status=3)
    top = run("go", "tool", "pprof", "-top", "-lines", "-unit=B", "mm-profile.pb").stdout
    size = re.search(r"^ *(\d+)B .* shop::take_order.*hoarder.cpp:\d+", top, re.M)[1]
    assert int(size) == pytest.approx(40e6, rel=0.1)
    run(ROOT / "scripts/mm-run", "--profile", "plain.pb", build("hoarder.cpp"), status=3)
    top = run("go", "tool", "pprof", "-top", "-sample_index=alloc_space", "plain.pb").stdout
    assert "shop::serve" in top
