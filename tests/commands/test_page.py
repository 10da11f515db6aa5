import shutil

import numpy as np
import pandas as pd
import pypesto
import pytest
import small
from helpers import bowl, copy_of, edit, nominal, problem_of, shared
from lxml import etree

from pypesto_global import fit, load_petab
from pypesto_global.commands.page import search_figures

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture
def browse():
    from playwright.sync_api import sync_playwright

    if not (
        program := next(
            filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
        )
    ):
        pytest.skip("no Chromium on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=FLAGS)

        def visit(folder):
            page, requests = browser.new_page(viewport={"width": 1100, "height": 800}), []
            page.on("request", lambda request: requests.append(request.url))
            page.goto((folder / "report.html").as_uri())
            assert len([url for url in requests if not url.startswith("data:")]) == 1
            assert page.evaluate("[...document.images].every(image => image.naturalWidth > 200)")
            assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
            return page

        yield visit
        browser.close()


def test_the_page_has_every_part_and_the_verdict_first(pinene, browse, tmp_path):
    fit(pinene, workers=2, max_evals=800, seed=3, out=tmp_path)
    page = browse(tmp_path)
    parts = [
        "Verdict",
        "Data and fit",
        "Residuals",
        "Convergence and optima",
        "Parameters",
        "Correlations",
        "Repeat the run",
    ]
    assert page.locator("h2").all_inner_texts() == parts
    assert "chi2 = 19.872" in page.locator("section").first.inner_text()
    assert page.locator("img").count() == 12 and not page.locator(".gap").count()
    assert all(words in page.inner_text("body") for words in ("island 1", "seed=3", "amici"))


def test_names_stay_text(browse, tmp_path):
    names = ["<script>document.title='x'</script>", "=1+1", r"$\frac$ <b>bold</b>"]
    fit(problem_of(bowl, x_names=names), max_evals=500, seed=0, out=tmp_path)
    page = browse(tmp_path)
    assert not page.locator("script, b, .gap").count()
    assert all(name in page.inner_text("body") for name in names)
    for table in ("parameters.tsv", "identifiability.tsv"):
        assert pd.read_csv(tmp_path / table, sep="\t")["parameterId"][1] == "'=1+1"


def test_a_display_name_is_no_spreadsheet_formula(tmp_path):
    folder = copy_of("alpha_pinene", tmp_path / "problem")
    edit(folder / "parameters.tsv", lambda table: table.assign(parameterName="@SUM(A1)"))
    fit(folder, max_evals=30, out=tmp_path / "out")
    assert set(pd.read_csv(tmp_path / "out/parameters.tsv", sep="\t")["parameterName"]) == {
        "'@SUM(A1)"
    }


def test_a_failing_plot_costs_only_itself(pinene, tmp_path, monkeypatch):
    monkeypatch.setattr(search_figures, "correlations", lambda fisher: 1 / 0)
    fit(pinene, max_evals=100, seed=0, out=tmp_path)
    html = (tmp_path / "report.html").read_text()
    assert html.count("could not be drawn") == 1 and html.count("<img") == 11


def test_bachmann_stays_small(browse, tmp_path):
    problem = load_petab(shared("petab-collection/Bachmann_MSB2011"))
    problem.set_x_guesses(
        problem.get_full_vector(np.clip(nominal(problem), problem.lb, problem.ub))[None]
    )
    assert isinstance(fit(problem, max_evals=12, seed=0, out=tmp_path), pypesto.Result)
    assert (tmp_path / "report.html").stat().st_size < 5e6
    page = browse(tmp_path)
    assert page.locator("img").count() > 25 and not page.locator(".gap").count()


def saved(page, caption, link):
    with page.expect_download() as download:
        page.locator("figure", has_text=caption).first.get_by_role("link", name=link).click()
    return download.value.path()


def doses(folder, count, times, shift=0.0):
    rng, levels = np.random.default_rng(0), np.geomspace(0.01, 100, count)
    rows = [
        {
            "simulationConditionId": f"c{n}",
            "time": t,
            "measurement": 2
            * dose
            * (1 - np.exp(-t / 2))
            * np.exp(rng.normal(shift * (n == 3), 0.1)),
        }
        for n, dose in enumerate(levels)
        for t in times
    ]
    return small.write(
        folder,
        {"A": "supply - k * A"},
        {"A": 0, "k": 0.5, "supply": 2},
        rows,
        noise=0.1,
        conditions={f"c{n}": {"supply": dose} for n, dose in enumerate(levels)},
        observable={"observableTransformation": "log"},
    )


def test_a_dose_response_is_drawn_against_the_dose_and_can_be_saved(browse, tmp_path):
    fit(doses(tmp_path / "problem", 7, [2]), max_evals=200, seed=0, out=tmp_path / "out")
    page = browse(tmp_path / "out")
    verdict = page.locator("section").first
    assert verdict.locator("h3").count() == 3 and verdict.bounding_box()["height"] < 600
    assert (
        "data? Yes." in verdict.inner_text() and "on 6 degrees of freedom" in verdict.inner_text()
    )
    table = pd.read_csv(saved(page, "y", "data"), sep="\t")
    np.testing.assert_allclose(table["x"], np.geomspace(0.01, 100, 7), rtol=1e-5)
    labels = list(etree.parse(saved(page, "y", "SVG")).getroot().itertext())
    assert "supply" in labels and labels.count("0.1") == labels.count("10") == 2  # two log axes


def test_a_hundred_conditions_stay_small_and_the_one_that_misfits_is_named(browse, tmp_path):
    fit(
        doses(tmp_path / "problem", 100, range(1, 9), 0.4),
        max_evals=60,
        seed=0,
        out=tmp_path / "out",
    )
    assert (tmp_path / "out/report.html").stat().st_size < 5e6
    text = browse(tmp_path / "out").locator("section").first.inner_text()
    assert "Misfit in condition c3." in text and "residuals of y in c3." in text


def test_a_visualization_table_decides_the_panels(browse, tmp_path):
    fit(shared("petab-collection/Fujita_SciSignal2010"), max_evals=300, seed=0, out=tmp_path)
    captions = browse(tmp_path).locator("#s1 figcaption").all_inner_texts()
    assert [caption.split()[0] for caption in captions] == ["pEGFR", "pAkt", "pS6"]
