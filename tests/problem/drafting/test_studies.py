"""Protocols, groups and kinds of noise, up to the fit."""

import json
import math
import re

import numpy as np
import pandas as pd
import petab.v2
import pytest
from helpers import ROOT, nominal, shared
from lab import drafted, made
from scipy import stats

from pypesto_global import InputError, fit, load_petab, new_problem, sample
from pypesto_global.commands.check import check
from pypesto_global.commands.main import main

DECAY = "loss: A -> ; k * A; A = 0; k = 0.5"
DRIVEN = "make: -> A; u; loss: A -> ; k * A; A = 0; k = 0.5; u = 2 * level; level = 3"
TABLETS = ROOT / "examples/tablets"


def changes(draft):
    table = draft.experiments.merge(draft.conditions)
    return [tuple(row) for row in table[["time", "targetId", "targetValue"]].to_numpy()]


@pytest.mark.parametrize("name", ["oral_doses", "blots"])
def test_two_commands_reach_the_answer(name, tmp_path):
    study = shared(f"case-studies/lab/{name}")
    answer = json.loads((study / "answer.json").read_text())
    files = [study / "model.txt", study / "data.csv", "--protocol", study / "protocol.csv"]
    assert main(["new", *map(str, files), *answer["flags"], "--out", str(tmp_path / "p")]) == 0
    assert not petab.v2.Problem.from_yaml(tmp_path / "p/problem.yaml").validate().has_errors()
    problem = load_petab(tmp_path / "p")
    assert problem.dim == answer["n_parameters"]
    assert fit(problem, seed=1).optimize_result[0].fval == pytest.approx(answer["fval"], abs=1e-3)
    assert (tmp_path / "p/preview.svg").read_text().count("<use") > 100


def test_a_steady_state_alone_stays_petab_1(tmp_path):
    draft = drafted(
        tmp_path, "time,A\n1,2\n", DRIVEN.replace("2 * level", "3"), protocol="time,u\nbefore,0\n"
    )
    assert not hasattr(draft, "experiments")
    assert draft.conditions[["conditionId", "u"]].to_numpy().tolist() == [
        ["before", 0],
        ["data", 3],
    ]


def test_a_computed_constant_follows_a_change(tmp_path):
    draft = drafted(
        tmp_path, "time,level,A\n1,5,2\n", DRIVEN, protocol="time,level\nbefore,0\n4,level/5\n"
    )
    expected = {
        (-math.inf, "level", 0),
        (0, "level", 5),
        (0, "u", 10),
        (4, "level", 1),
        (4, "u", 2),
    }
    assert set(changes(draft)) == expected


def test_a_sheet_is_a_protocol_and_names_experiments(tmp_path):
    data = [["time", "A"], [1, 2]]
    steps = [["experiment", "time", "add A"], [None, 0, 1], ["two", 3, 7]]
    draft = drafted(tmp_path, {"one": data, "two": data, "Protocol": steps}, DECAY)
    assert draft.experiments.groupby("experimentId")["time"].agg(list).to_dict() == {
        "one": [0],
        "two": [0, 3],
    }


@pytest.mark.parametrize(
    ("protocol", "options", "message"),
    [
        ("time,add A\n1,dose\n", {}, "'dose' is neither in the model nor a column"),
        ("time,experiment,A\n1,dato,2\n", {}, "names none of the data. Did you mean 'data'"),
        ("time,A\n1,2\n1,3\n", {}, "row 3 sets 'A', as"),
        ("time,add A\n,k\n1,k\n", {}, "row 2, column A: the value is missing"),
        ("time,loss\n1,2\n", {}, "is computed"),
        ("time (h),A\n1,2\n", {}, "Units are not converted"),
        (None, {"by": {"lime": ["k"]}}, "no column is headed 'lime'"),
        (None, {"by": {"sheet": ["kk"]}}, "--by: 'kk' matches nothing"),
        (None, {"noise": "relative"}, "The kinds are"),
        (None, {"noise": "proportional"}, "needs values above 0"),
        (None, {"loq": {"k": 1}}, "is not measured"),
    ],
)
def test_what_is_unclear_is_refused(protocol, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        drafted(tmp_path, "time (min),A\n1,0\n", DECAY, protocol=protocol, **options)


def test_a_scale_that_serves_two_sheets_draws_a_warning(tmp_path):
    sheets, observe = {name: [["time", "y"], [1, 2]] for name in "ab"}, {"y": "s * A"}
    assert "--by sheet=s" in drafted(tmp_path, sheets, observe=observe).notes
    split = drafted(tmp_path, sheets, observe=observe, by={"sheet": "s"})
    assert "Warning" not in split.notes and {"s_a", "s_b"} < set(split.parameters.index)


def test_nonmems_rows_have_the_closed_forms_likelihood(tmp_path):
    text = """ID TIME AMT RATE ADDL II EVID MDV DV
    1 0 . . . . 0 0 0.1
    1 0 4 . 1 2 1 1 .
    1 0 . . . . 0 0 4.1
    1 3 . . . . 0 0 3
    1 4 . . . . 0 1 99
    1 5 . . . . 0 0 1
    1 5 6 . . . 1 1 .
    2 0 6 3 . . 1 1 .
    2 1 . . . . 0 0 2
    2 3 . . . . 0 0 2.5
    """
    model = "compartment c = 2; species A in c = 0; loss: A -> ; k * A * c; k = 0.5"
    problem = load_petab(path := made(tmp_path, text, model, observe={"DV": "A"}))

    def left(*times):
        return sum(math.exp(-0.5 * time) for time in times)

    infused = [3 * (1 - left(1)), 3 * (1 - left(2)) * left(1)]
    expected = stats.norm.logpdf(
        [0.1, 4.1, 3, 1, 2, 2.5], [0, 2, 2 * left(3, 1), 2 * left(5, 3), *infused], 0.41
    )
    assert problem.objective(nominal(problem)) == pytest.approx(-expected.sum(), rel=1e-6)
    assert "AMT is an amount that is added to A" in path.with_name("assumptions.txt").read_text()


def test_the_wrong_kind_of_noise_is_named(tmp_path, capsys):
    def notes(noise):
        path = new_problem(
            TABLETS / "model.txt", TABLETS / "data.csv", out=tmp_path / noise,
            protocol=TABLETS / "protocol.csv", by="animal", loq={"plasma": 1}, noise=noise,
        )  # fmt: skip
        out = tmp_path / f"{noise}-fit"
        assert main(["fit", str(path), "--seed", "1", "--out", str(out)]) == 0
        texts = path.with_name("assumptions.txt").read_text(), (out / "report.html").read_text()
        return [*texts, " ".join(capsys.readouterr().out.split())]

    said = notes("additive")
    assert (
        all("--noise proportional" in text for text in said)
        and "Misfit in condition" not in said[1]
    )
    assert not any("--noise" in text for text in notes("proportional"))


def test_replicates_with_one_scatter_speak_against_proportional_noise(tmp_path):
    rng = np.random.default_rng(0)
    rows = [(t, 1.5**t + 0.2 * rng.standard_normal()) for t in range(1, 15) for _ in range(4)]
    sheets = {"data": [("time", "A"), *rows]}
    assert "--noise additive" in drafted(tmp_path, sheets, noise="proportional").notes
    assert "--noise" not in drafted(tmp_path, sheets).notes


def test_the_bounds_mean_the_same_for_a_posterior_in_petab_2(tmp_path):
    """A rate that the data know nothing of is uniform in its logarithm."""
    (tmp_path / "steps.csv").write_text("time,add A\n0,1\n9,1\n")
    path = made(tmp_path, "time,A,SD\n0,1,0.1\n", DECAY, protocol=tmp_path / "steps.csv")
    problem = load_petab(path)
    result = sample(problem, fit(problem, max_evals=50, seed=0), draws=500, seed=0)
    assert "2.0.0" in path.read_text() and problem.x_scales == ["log10"]
    quartiles = np.percentile(result.sample_result.trace_x, [25, 75]) - math.log10(0.5)
    assert quartiles == pytest.approx([-1.5, 1.5], abs=0.4)


def test_an_event_in_the_pre_equilibration_draws_a_warning(tmp_path):
    model = f"{DRIVEN}; pulse: at time > 5: A = A + 1; never: at level > 9: A = 0"
    (tmp_path / "steps.csv").write_text("time,level\nbefore,0\n")
    path = made(tmp_path, "time,A\n1,2\n", model, protocol=tmp_path / "steps.csv")
    for text in (
        path.with_name("assumptions.txt").read_text(),
        str(check(load_petab(path), False)),
    ):
        assert re.findall(r"event '(\w+)' fires during", text) == ["pulse"]


def test_a_wrong_unit_is_seen(tmp_path):
    path = made(tmp_path, "time,A\n1,2000\n2,3000\n")
    assert "Check that their units" in path.with_name("assumptions.txt").read_text()
    assert pd.read_csv(path.with_name("measurements.tsv"), sep="\t")["measurement"].max() == 3000
