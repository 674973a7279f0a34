"""The status page, as a file and in a real browser."""

import os
import re
import threading
import time

import numpy as np
import pytest
from browser import chromium
from operated_units import LIVE, MODEL, Unit, controller, raised

import idcontrol as idc
from idcontrol._files import write_text
from idcontrol.runtime import status_page

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")


def until(condition):
    end = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.05)


def test_a_disk_that_hangs_delays_no_sample(tmp_path, monkeypatch):
    reached, freed = threading.Event(), threading.Event()

    def hanging(path, text):
        reached.set()
        assert freed.wait(120)
        write_text(path, text)

    def says(k):
        if k == 1:
            assert reached.wait(120)
        if k == 29:
            freed.set()
        return {}

    monkeypatch.setattr(status_page, "write_text", hanging)
    assert idc.run(controller(), Unit(says), [1, 0], samples=30, status=tmp_path / "page", **LIVE).writes == 30
    until(lambda: "Sample 29 " in (tmp_path / "page").read_text(encoding="utf-8"))


def test_a_page_that_cannot_be_written_raises_an_alarm_and_stops_nothing(tmp_path):
    (tmp_path / "page").mkdir()
    stop = threading.Event()

    def says(k):
        time.sleep(0.01)
        return {}

    with pytest.warns(idc.IdcontrolWarning, match="status page cannot be written") as doubts:
        unit = Unit(lambda k: says(k) if not doubts.list else stop.set() or {})
        result = idc.run(controller(), unit, [1, 0], samples=5000, status=tmp_path / "page", stop=stop, **LIVE)
    assert raised(result) == [("log", "status page")] and result.writes == result.samples


def points(page, name, kind):
    """The corners of one path in the chart of a signal, as samples from now and values."""
    card = re.search(rf"<h3>{name}</h3>.*?</article>", page, re.DOTALL)[0]
    top, bottom = map(float, re.search(r'"scale"><span>(.*?)</span><span>(.*?)<', card).groups())
    drawn = re.search(rf'<path class="{kind}" d="(.*?)"', card)[1]
    x, y = np.array(re.findall(r"[MLH]([-\d.]+)[ V]([-\d.]+)", drawn), dtype=float).T
    return np.round(x / 300 * 75 - 50).astype(int), top - y / 90 * (top - bottom)


def test_the_charts_of_a_shadow_run_hold_the_past_the_plan_and_the_limits(tmp_path):
    unit, mpc = Unit(lambda k: {"cheap max": 1.4}, load=lambda k: -0.8 * (k > 40)), controller()
    idc.run(mpc, unit, [1, 0], samples=60, period=0, status=tmp_path / "page")
    page = (tmp_path / "page").read_text(encoding="utf-8")
    times, values = points(page, "temp", "past")
    assert values == pytest.approx(unit["temp"][59 + times], abs=0.04) and (times[0], times[-1]) == (-50, 0)
    for name, rows, first in (("temp", mpc.plan.y, 1), ("cheap", mpc.plan.u, 0)):
        times, values = points(page, name, "plan")
        assert values == pytest.approx(rows[times - first, 0], abs=0.01) and times[-1] == 24 + first
    assert points(page, "cheap", "limit max active")[1] == pytest.approx(1.4, abs=0.01)
    assert points(page, "cheap", "unmade")[1][[0, -1]] == pytest.approx([1, 1.1], abs=0.02)
    assert not unit.shown and not any(unit.writes) and not re.search(r"(src|href)=", page)


NAME = '</script><img src=x onerror="window.ran=1">{{7*7}}'


def test_a_browser_follows_the_page_keeps_names_as_text_and_says_when_it_is_stale(tmp_path, monkeypatch):
    monkeypatch.setattr(status_page, "_PATIENCE", 1.0)
    file, page, stop, going = tmp_path / "unit.toml", tmp_path / "status.html", threading.Event(), threading.Event()
    file.write_text(f"format_version = 1\nname = '{NAME}'\nsignals.'{NAME}' = {{ role = 'output', unit = '<b>' }}")
    operator = {"enabled": False, NAME: 0.3}
    unit = Unit(lambda k: (going.wait(240) and time.sleep(0.05)) or operator)
    options = {"status": page, "application": file, "stop": stop, **LIVE}
    mpc = controller(MODEL.replace(output_names=["temp", NAME]))
    runner = threading.Thread(target=idc.run, args=(mpc, unit, [1, 0]), kwargs=options, daemon=True)
    with chromium(420, 800) as browser:

        def text(selector):
            script = "const it = document.querySelector(arguments[0]); return it?.checkVisibility() && it.innerText"
            return browser.execute_script(script, selector) or ""

        going.set(), runner.start()
        try:
            until(lambda: os.path.exists(page))
            browser.get(page.as_uri())
            until(lambda: text("#mode") == "SHADOW" and "would write" in text("main"))
            operator |= {"enabled": True, NAME: np.nan, "cheap max": 0.5}
            until(lambda: text("#mode") == "CONTROL" and NAME in text("#alarms") and not text("#stale"))
            until(lambda: text("h1") == NAME == text(".unused h3") and text(".bound .active").startswith("max 0.5"))
            assert browser.execute_script("return !window.ran && !document.images.length")
            assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
            going.clear()
            until(lambda: text("#stale").startswith("Stale"))
            going.set()
            until(lambda: text("#mode") and not text("#stale"))
        finally:
            going.set(), stop.set(), runner.join()
        until(lambda: "has ended" in text("#stale"))
