"""The HTML report: its mathematics, its escaping, and how a browser shows it."""

import re
import shutil
from pathlib import Path
from xml.etree.ElementTree import fromstring

import pytest
from pond import MEASURED, POND
from support import ROOT, changed, sample

import spdebridge_cli as sb
from spdebridge_cli.page.mathml import formula, math

ATTACK = "<script>alert(1)</script>"
BRIEF = {"chains": 2, "bridge": {"warmup": 30, "draws": 30}}


@pytest.mark.parametrize(
    ("text", "shown", "tags"),
    [
        ("lambda * (a - (b - 1))", "λ(a−(b−1))", []),
        ("-(x / w)^2 + 1e-3 * k_on", "−(xw)2+10−3⋅kon", ["mfrac", "msup", "msub"]),
        ("a^b^2 * sqrt(abs(u))", "ab2|u|", ["msqrt"]),
        ("2 * -3", "2(−3)", []),
        ("where(1 < t <= 2 and not u, 1, 0)", "{1if\u00a0(1<t≤2)∧(¬u)0otherwise}", ["mtable"]),
    ],
)
def test_a_formula_is_typeset_as_it_was_written(text, shown, tags):
    tree = fromstring(math(formula(text)))
    assert "".join(tree.itertext()) == shown and {*tags} <= {element.tag for element in tree.iter()}


def test_a_browser_shows_it_at_any_width_without_the_network():
    from playwright.sync_api import sync_playwright

    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if browser is None:
        pytest.skip("needs Chromium on the PATH")
    table = "time,x,value,who\n" + "".join(f"{t},{x},{y},{ATTACK * int(x < 0.5)}b\n" for t, x, y in MEASURED)
    data = changed(POND, sampler=BRIEF, quantities={"total": "integral(u)"}, output__paths=20)
    data["spde"]["parameters"]["bias"] = {"prior": "normal(0, 0.1)", "by": "who"}
    data["observation"] = {
        "operator": {"kind": "points"},
        "likelihood": "normal(u + bias, 0.05)",
        "values": {"text": table},
    }
    results = [sample("bridge", data), sample("bridge", data, sampler__bridge__quick=True)]
    address, trouble, requests = sb.report(*results).resolve().as_uri(), [], []
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser, args=quiet).new_page()
        for event in ("pageerror", "console", "dialog"):
            page.on(event, lambda what: trouble.append(what))
        page.on("request", lambda request: requests.append(request.url))
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            page.goto(address)
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate("document.images.length > 9 && [...document.images].every(i => i.naturalWidth)")
            assert page.locator("mfrac").first.bounding_box()["height"] > 25  # as a stacked fraction is
        assert f"bias[{ATTACK}b]" in page.inner_text("main") and not page.locator("script").count()
        assert page.locator("article summary").first.inner_text().split() == ["failed", "Convergence"]
    assert not trouble and {url for url in requests if not url.startswith("data:")} == {address}


@pytest.mark.parametrize("release", ["0.1.0", "state2", "format3"])
def test_results_of_earlier_releases_get_a_report(cli, release):
    path = min(Path(ROOT, "tests/fixtures", release).glob("*.h5"))
    assert cli("report", path, "-o", "old.html").code == 0
    assert re.search("<math.*<img.*We used spdebridge 0", Path("old.html").read_text(encoding="utf-8"), re.DOTALL)
    assert "exists" in cli("report", path, "-o", "old.html").err
