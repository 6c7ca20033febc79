import html
import re
import shutil

import pytest
from stored import ODD_BEAM, ODD_ELECTRODE, ODD_PLANE, VERSION_1, invoke, stored

from hpcsim.plots.blocks import Text
from hpcsim.plots.report import render_report
from hpcsim.plots.report_sections import ReportSection


def report_of(name, *words):
    path = stored(name).path.parent / "report.html"
    assert str(path) in invoke("report", path.parent, *words).stdout
    return path


def text_of(path):
    page = re.sub(r"<style>.*</style>|<[^>]*>", " ", path.read_text(), flags=re.DOTALL)
    return " ".join(html.unescape(page).split())


def test_the_page_leads_with_the_verdict_and_needs_nothing_else():
    path = report_of("rz", "--plane", "20 mm")
    page, text, summary = path.read_text(), text_of(path), stored("rz").summary
    figures = summary["planes"]["exit"]["protons"]
    order = [
        f"Converged after {summary['rounds']} rounds",
        f"current {1e3 * figures['current']:.2f} mA",
        f"normalised rms emittance x {1e6 * figures['emittance_n_x']:#.4g} mm mrad",
        f"meniscus depth (concave) {1e3 * summary['meniscus']['depth']:#.4g} mm",
        "At z = 20 mm",
        "ends on puller",
    ]
    assert sorted(order, key=text.index) == order
    assert all(re.match("data:|#", link) for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert len(page) < 5e6


def test_an_unconverged_run_says_so_first():
    page = render_report(
        stored("2d"), sections=[ReportSection("More", lambda *_: iter([Text("<1")]))]
    )
    assert page.index("<strong>NOT CONVERGED") < page.index("mA/m<") < page.index("<p>&lt;1</p>")
    assert "NOT CONVERGED" in invoke("emittance", stored("2d").path).output


@pytest.mark.parametrize(
    ("name", "words"),
    [("1d", "current 600000 mA/m² transmission 100.0 %"), ("idle", "current 0 mA/m")],
)
def test_runs_without_planes(name, words, tmp_path):
    invoke("report", stored(name).path, "-o", tmp_path / "run_0.5")  # A folder, despite its dot.
    text = text_of(tmp_path / "run_0.5/report.html")
    assert words in text
    assert not re.search(r"\b(nan|None|inf)\b", text)


def test_version_1(tmp_path):
    invoke("report", VERSION_1, "-o", tmp_path / "old.html")
    text = text_of(tmp_path / "old.html")
    assert all(words in text for words in ("Run the case again", "energy 2.000 keV", "Along z"))


@pytest.mark.validation
@pytest.mark.parametrize("name", ["3d", "2d"])
def test_the_page_in_a_browser(name):
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not installed")
    result, url, events = stored(name), report_of(name).as_uri(), []
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update"]
        browser = playwright.chromium.launch(executable_path=program, args=quiet)
        page = browser.new_context(offline=True, viewport={"width": 1100, "height": 800}).new_page()
        for event in "dialog", "pageerror", "console":
            page.on(event, lambda each: events.append(each))
        page.on("request", lambda each: each.url.startswith(("data:", url)) or events.append(each))
        page.goto(url)

        assert page.inner_text("h1") == result.case.title
        assert page.inner_text("#verdict").startswith(
            "Converged" if name == "3d" else "NOT CONVERGED"
        )
        headlines = page.locator("#headlines").bounding_box()
        assert (
            page.locator("#verdict").bounding_box()["y"]
            < headlines["y"]
            < 800 - headlines["height"]
        )
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) >= 12
        assert min(widths) > 500
        assert page.locator("script, img[src=x]").count() == 0
        if name == "3d":
            text = page.inner_text("main")
            assert all(each in text for each in (ODD_BEAM, ODD_PLANE, ODD_ELECTRODE[-11:]))
            assert "No ray reaches never" in text

        page.get_by_role("link", name="Set-up").click()
        page.get_by_text("The whole case").click()
        assert '"geometry"' in page.inner_text("pre")
        for width in 1100, 380:
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        browser.close()
    assert events == []
