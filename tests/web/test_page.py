"""The page in headless Chromium, on simulated devices."""

import asyncio
import json
import os
import re
import shutil

import pytest
import pytest_asyncio

from bridge.core.users import User, hash_password
from bridge.core.writing.outcome import Caller
from bridge.profiles.model import Role
from bridge.sim.devices import make_device
from tests.support.plant import ICON
from tests.web.rig import PATIENCE, fetch, port_of, quick_plant, serving

playwright = pytest.importorskip("playwright.async_api")
expect = playwright.expect
pytestmark = pytest.mark.asyncio(loop_scope="module")
shared = pytest_asyncio.fixture(scope="module", loop_scope="module")

SCRIPT = "<script>alert(1)</script>"
IMAGE = "<img src=x onerror=alert(1)>"
METER = "PT 301 Süd"


@shared
async def browser():
    program = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not installed")
    expect.set_options(timeout=1000 * PATIENCE)
    async with playwright.async_playwright() as driver:
        yield await driver.chromium.launch(executable_path=program, args=["--disable-gpu", "--disable-quic"])


@shared
async def plant(browser, tmp_path_factory):
    meter = make_device("transmitter", address=1)
    meter["identity/long_tag"], meter["identity/tag"] = SCRIPT, "<SCRIPT>"
    devices = {"XV-101": ICON, METER: meter, "XV-102": "biffi-imvs2000"}
    async with quick_plant(tmp_path_factory.mktemp("plant"), devices) as plant:
        yield plant


@shared
async def face(plant):
    async with serving(plant.gateway) as face:
        yield face


@shared
async def tab(browser):
    return await browser.new_page(permissions=["clipboard-read", "clipboard-write"])


@pytest_asyncio.fixture(loop_scope="module")
async def page(tab):
    """Every test fails on a script error, a dialog, a breach of the policy or a request to anywhere else."""
    problems = []
    listeners = {
        "pageerror": lambda error: problems.append(error),
        "dialog": lambda dialog: problems.append(dialog),
        "console": lambda line: re.search("Security Policy|Trusted", line.text) and problems.append(line.text),
        "request": lambda request: "127.0.0.1:" in request.url or problems.append(request.url),
    }
    for event, listener in listeners.items():
        tab.on(event, listener)
    yield tab
    await tab.goto("about:blank")
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert not problems


async def test_the_overview_follows_values_and_health_and_leads_to_the_alarms(page, plant, face):
    await page.goto(face.url)
    valve = page.locator('[data-device="XV-101"]')
    await expect(valve).to_contain_text("Biffi ICON3000v2")
    await expect(valve.get_by_role("img")).to_have_accessible_name("Normal")
    await expect(page.locator(".loop-head")).to_contain_text(re.compile(r"Wire load\d+ %Requests[1-9].*Time-outs\d"))

    plant.devices[METER]["dynamic/pv"] = 7.25
    plant.device.alarm("48:1.4")
    await expect(page.locator(f'[data-device="{METER}"] .reading.good')).to_have_text("7.25 bar")
    await expect(valve.get_by_role("img")).to_have_accessible_name("Failure")
    await expect(page.locator(".tile", has_text="Failure").locator("b")).to_have_text("1")

    await valve.click()
    await expect(page.locator(".point").first).to_contain_text("Lost phase")
    plant.device.alarm("48:1.4", False)
    await expect(page.locator(".active .point")).to_have_count(0)


async def test_a_point_is_found_followed_and_copied(page, plant, face):
    await page.goto(face.url + "#/device/XV-101")
    source = plant.points().layout.by_path["variables/temperature"].source
    await page.get_by_role("searchbox").fill(f"TEMPERATURE {source}")
    row = page.locator(".points .point:visible")
    await expect(row).to_have_attribute("data-path", "variables/temperature")
    await row.click()
    for label, text in ("NodeId", "ns=2;s=XV-101/"), ("topic", "hart/gw1/XV-101/"):
        await row.get_by_role("button", name=f"Copy {label}").click()
        assert await page.evaluate("navigator.clipboard.readText()") == text + "variables/temperature"
    plant.device["variables/temperature"] = 61.0
    await expect(row.locator(".value")).to_have_text("61 °C")
    await page.get_by_role("searchbox").fill("no such thing")
    await expect(page.get_by_text("No point matches.")).to_be_visible()


async def test_markup_from_a_device_or_a_client_stays_text(page, plant, face):
    await plant.gateway.write(METER, IMAGE, IMAGE, Caller("mqtt", IMAGE, Role.VIEWER))
    await page.goto(face.url)
    await expect(page.locator(f'[data-device="{METER}"] .tag')).to_have_text(SCRIPT)
    await page.locator(f'[data-device="{METER}"]').click()
    await expect(page.locator(".device-head")).to_contain_text(f"Tag<SCRIPT>Long tag{SCRIPT}")
    await expect(page.locator('[data-path="identity/long_tag"] .value')).to_have_text(SCRIPT)
    await expect(page.locator(".write bdi")).to_have_text(IMAGE)
    await expect(page.locator("main script, main img")).to_have_count(0)
    await page.goto(f"{face.url}#/device/{IMAGE}")
    await expect(page.locator("main")).to_contain_text(f"There is no device named “{IMAGE}”.")


async def test_a_silent_devices_values_look_stale_and_its_trend_breaks(page, plant, face):
    await page.goto(f"{face.url}#/device/{METER}")
    reading = page.locator('[data-path="dynamic/pv"]:visible .reading')
    await expect(reading.locator(".value")).to_have_css("text-decoration-line", "none")
    plant.devices[METER].silent = True
    await expect(reading).to_contain_text("no communication")
    await expect(reading.locator(".value")).to_have_css("text-decoration-line", "line-through")
    await expect(page.locator(".health")).to_have_text("Offline")
    while json.loads((await fetch(face, f"page/devices/{METER}/trend")).text)["series"][0]["values"][-1] is not None:
        await asyncio.sleep(0.1)
    plant.devices[METER].silent = False
    plant.loop.link_changed(True, "")  # which makes it ask at once
    await expect(reading).to_have_class("reading good")
    await expect(page.locator(".trend .line").first).to_have_attribute("d", re.compile("M.+M"))


async def test_the_whole_page_looks_stale_without_the_service_and_recovers(page, plant):
    async with serving(plant.gateway) as face:
        await page.goto(face.url)
        await expect(page.locator("#pulse")).to_have_text("Live")
    await expect(page.get_by_role("alert")).to_contain_text("No connection to the bridge. What you see is from 20")
    await expect(page.locator("main")).to_have_css("filter", "grayscale(1)")
    await expect(page.locator(".value").first).to_have_css("text-decoration-line", "line-through")
    async with serving(plant.gateway, listen=f"127.0.0.1:{port_of(face)}"):
        await expect(page.get_by_role("alert")).to_be_hidden()
        await expect(page.locator("main")).to_have_css("filter", "none")


async def test_a_service_that_hangs_is_not_live_either(browser, face):
    page = await browser.new_page()
    await page.clock.install()
    await page.goto(face.url)
    await expect(page.locator("#pulse")).to_have_text("Live")
    held = asyncio.Event()
    await page.route("**/page/overview", lambda route: held.set())
    await page.clock.run_for(1000)
    await held.wait()
    await page.clock.run_for(3600)
    assert await page.locator("#pulse").inner_text() == "Not live"
    await page.close()


async def test_curves_appear_against_their_baseline_and_writes_with_their_outcome(page, plant, face):
    await page.goto(face.url + "#/device/XV-101")
    curves = page.locator(".curves")
    await expect(curves).to_contain_text(re.compile("No curve has been read.*read_pst_curve"))
    assert 150 not in plant.commands_sent(), "the page has started an upload"
    for number in (0, 1):
        assert (await plant.call("read_pst_curve", curve=number)).status.is_good
    await plant.write("parameters/pst_travel", 90)
    await expect(curves.locator(".legend")).to_contain_text("this curvebaseline of 2024-01-15 08:00:00")
    await expect(curves.locator("figure").first.locator(".line")).to_have_class(["line baseline", "line measured"])
    await expect(page.locator(".write").first).to_contain_text(re.compile("pst_travel .*90BadOutOfRange.*tester over"))


async def test_nothing_is_wider_than_a_phone(page, face):
    await page.set_viewport_size({"width": 360, "height": 740})
    overflowing = """() => [...document.querySelectorAll("body *")]
        .filter((e) => e.checkVisibility() && e.getBoundingClientRect().right > 360).map((e) => e.outerHTML)"""
    for route, ready in ("", ".device"), ("#/device/XV-101", ".trend svg"):
        await page.goto(face.url + route)
        await page.wait_for_selector(ready)
        assert await page.evaluate(overflowing) == []


async def test_the_page_works_behind_its_login(page, plant):
    users = [User(name="anna", role="viewer", password_hash=hash_password("secret"))]
    async with serving(plant.gateway, users, login=True) as face:
        await page.goto(face.url.replace("//", "//anna:secret@"))
        await expect(page.locator(".device")).to_have_count(3)


async def test_a_device_that_is_not_used_says_why(page, tmp_path):
    async with (
        quick_plant(tmp_path, {"XV-101": ICON}, device_id=7, online=False) as plant,
        serving(plant.gateway) as face,
    ):
        await page.goto(face.url)
        await expect(page.locator("p.notice.alarm")).to_contain_text("XV-101 is not used: the device at polling")
        await page.locator("a.device").click()
        await expect(page.locator("p.notice.alarm")).to_contain_text("Not used: the device at polling address 0")


async def test_a_trip_that_will_do_nothing_is_shown_while_it_stands(page, plant, face):
    await plant.write("variables/esd_action", "Off")
    await plant.call("esd", active=True)
    await page.goto(face.url)
    notice = page.locator("p.notice.alarm")
    await expect(notice).to_contain_text('variables/esd_action is "Off", so the valve will not move')
    await plant.call("esd", active=False)
    await expect(notice).to_have_count(0)


async def test_the_journal_and_the_trend_of_a_sticking_valve_show_and_the_report_downloads(page, tmp_path):
    valve = make_device(ICON)
    valve.position = 100.0
    keys = {"collect": ["pst"], "include": ["identity", "tests", "variables/status_1", "parameters/valve_tag"]}
    async with quick_plant(tmp_path, {"XV-101": valve}, journal={}, **keys) as plant, serving(plant.gateway) as face:
        await page.goto(face.url + "#/device/XV-101")
        await expect(page.locator(".valve-health .legend")).to_contain_text("2 strokes")
        valve.change_at_panel("parameters/valve_tag", IMAGE)
        valve.set_friction(1.5)
        valve.test_itself()
        await expect(page.locator(".journal .entry", has_text=IMAGE)).to_contain_text("elsewhere")
        await expect(page.locator(".valve-health figure").first).to_contain_text("+45.5 %3.2 s")
        await expect(page.locator(".active")).to_contain_text("Partial Stroke: Failed or Beyond a Limit")
        async with page.expect_download() as report:
            await page.get_by_role("link", name="all time").click()
        await (await report.value).save_as(tmp_path / "report.html")
        assert (await report.value).suggested_filename == "XV-101-report.html"
        await page.goto("about:blank")
        await page.set_content((tmp_path / "report.html").read_text())
        await expect(page.get_by_role("row", name="valve_tag")).to_contain_text(IMAGE)
        assert "XV-101,loop1,Biffi" in (await fetch(face, "page/inventory.csv")).text
        assert (await fetch(face, "page/devices/XV-101/report?since=never")).status == 400
