"""The report and the MLflow UI, as headless Chromium shows them."""

import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

import spucb
from benchmarks.servers import free_port
from cluster.tracking import ui
from spucb import viewing

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = [
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
POLICIES = ["adaptive", "sp-ucb-olp:alpha=0.01"]


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
@pytest.mark.figures
def test_a_report_and_two_sweeps_in_mlflow(store):
    flags = {"seeds": "1-2", "horizon": 500, "local": True}
    spucb.run("example-1", policy="adaptive", rho=[0.5, 1], out="earlier", **flags)
    spucb.run(policy=POLICIES, **flags)
    link = spucb.ui("earlier", "results/demo", port=free_port())
    expect.set_options(timeout=60_000)
    try:
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
            page = browser.new_page(viewport={"width": 1060, "height": 900})
            page.goto(Path("results/demo/report.html").absolute().as_uri())
            expect(page.locator("h1")).to_have_text("demo (synthetic data)")
            for title in ("Regret over time", "Causes of regret", "Prices"):
                assert page.get_by_alt_text(title).evaluate("image => image.naturalWidth") > 500
            assert page.locator(".scroll").first.evaluate(
                "box => box.scrollWidth <= box.clientWidth"
            )

            page.set_viewport_size({"width": 1400, "height": 1800})
            page.goto(link)
            expect(page.get_by_text("4 matching runs")).to_be_visible()
            expect(page.get_by_text("MLflow Assistant")).to_be_visible()
            cards = page.get_by_test_id("experiment-view-compare-runs-card")
            for place, (metric, marks) in enumerate(
                [
                    ("cr_percent", ".point path"),
                    ("regret", ".js-line"),
                    ("regret_choice", ".point path"),
                ]
            ):
                chart = cards.nth(place)
                chart.scroll_into_view_if_needed()
                expect(chart.get_by_role("heading")).to_have_text(metric)
                expect(chart.locator(marks).nth(3)).to_be_attached()
                styles = chart.locator(marks).evaluate_all(
                    "all => all.map(x => x.style.fill + x.style.stroke)"
                )
                assert len(set(styles)) >= 4
                assert chart.locator(".nsewdrag").bounding_box()["width"] > 350
                expect(chart).to_contain_text("demo: adaptive | mean")
    finally:
        ui.stop(viewing._servers.popitem()[1])
