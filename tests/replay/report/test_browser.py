"""The report and the MLflow UI, as headless Chromium shows them."""

import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

import spucb
from benchmarks.servers import MlflowServer
from cluster.tracking import charts, ui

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
def test_two_policies_can_be_compared(store):
    spucb.run(policy="random", seeds=1, horizon=50, local=True, out="earlier")
    spucb.run(policy=POLICIES, seeds="1-4", horizon=1000, local=True)
    server = MlflowServer("sqlite:///mlflow.db").start()
    expect.set_options(timeout=60_000)
    try:
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
            page = browser.new_page(viewport={"width": 1060, "height": 900})
            page.goto(Path("results/demo/report.html").absolute().as_uri())
            expect(page.locator("h1")).to_have_text("demo (synthetic data)")
            for title in ("Regret over time", "Prices"):
                assert page.get_by_alt_text(title).evaluate("image => image.naturalWidth") > 500
            assert page.locator(".scroll").first.evaluate(
                "box => box.scrollWidth <= box.clientWidth"
            )

            page.set_viewport_size({"width": 1400, "height": 900})
            experiment, view = ui.latest_sweep(server.store)
            page.goto(charts.link(server.url, experiment, view))
            cards = page.get_by_test_id("experiment-view-compare-runs-card")
            expect(page.get_by_text("2 matching runs")).to_be_visible()
            for place, metric in enumerate(("regret", "cr", "price/cpu")):
                chart = cards.nth(place)
                expect(chart.get_by_role("heading")).to_have_text(metric)
                expect(chart).to_be_in_viewport(ratio=1 if place < 2 else 0.5)
                for colour in ("rgb(31, 119, 180)", "rgb(255, 127, 14)"):
                    expect(chart.locator(f'.js-line[style*="{colour}"]').first).to_be_attached()
                expect(chart).to_contain_text("#2 adaptive | mean")
    finally:
        server.kill()
