import shutil

import numpy as np
import pandas as pd
import pypesto
import pytest
from helpers import bowl, copy_of, edit, nominal, problem_of, shared

from pypesto_global import fit, load_petab
from pypesto_global.report import search_figures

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
    assert page.locator("img").count() == 11 and not page.locator(".gap").count()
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
    assert html.count("could not be drawn") == 1 and html.count("<img") == 10


def test_bachmann_stays_small(browse, tmp_path):
    problem = load_petab(shared("petab-collection/Bachmann_MSB2011"))
    problem.set_x_guesses(
        problem.get_full_vector(np.clip(nominal(problem), problem.lb, problem.ub))[None]
    )
    assert isinstance(fit(problem, max_evals=12, seed=0, out=tmp_path), pypesto.Result)
    assert (tmp_path / "report.html").stat().st_size < 10e6
    page = browse(tmp_path)
    assert page.locator("img").count() > 25 and not page.locator(".gap").count()
