"""The commands and their options. Nothing heavy is imported, so that --help is instant."""

from __future__ import annotations

import argparse
import itertools
from pathlib import Path

from ..version import __version__

_PROBLEM = "a PEtab folder, a YAML file or the name of a bundled problem"


def whole_number(text: str) -> int:
    """Also as 1e5."""
    if not text.isdigit() and not float(text).is_integer():
        raise ValueError(text)
    return int(text) if text.isdigit() else int(float(text))


def core_count(text: str) -> int | str:
    return text if text == "all" else whole_number(text)


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="pypesto-global",
        description="Find the best fit of an ODE model to data.",
        epilog="Exit status: 0 done, 1 the run failed, 2 bad input, 75 run it again.",
    )
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # An abbreviation would break when a later option begins alike.
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    new = command("new", "make a PEtab problem from a model and spreadsheets")
    new.add_argument("model", type=Path, help="an SBML or Antimony file, or a COMBINE archive")
    new.add_argument("data", type=Path, nargs="+", help=".xlsx, CSV or TSV files")
    new.add_argument("--out", type=Path, metavar="DIR", help="default: MODEL-problem")
    new.add_argument(
        "--observe",
        action="extend",
        nargs="+",
        default=[],
        metavar="COLUMN=FORMULA",
        help="what a column measures, such as 'blot=scale*(A+B)'",
    )
    new.add_argument(
        "--estimate",
        action="extend",
        nargs="+",
        metavar="NAME",
        help="parameters and initial values (A_0); default: the kinetic constants",
    )
    new.add_argument("--protocol", type=Path, metavar="FILE", help="what is done, and when")
    for option, form, purpose in (
        ("--by", "COLUMN[=NAME,...]", "a column that labels groups, and what they have apart"),
        ("--noise", "[NAME=]KIND", "additive (the default), proportional or combined"),
        ("--loq", "NAME=VALUE", "the limit that cells such as n.d. or BLQ are below"),
    ):
        new.add_argument(option, action="append", default=[], metavar=form, help=purpose)

    fit = command("fit", "fit problems, and write a result folder for each")
    fit.add_argument("problem", nargs="+", help=_PROBLEM)
    fit.add_argument(
        "--method", metavar="M", help="one that `list` names; default: ess, or sacess in parallel"
    )
    fit.add_argument(
        "--max-time", type=float, metavar="S", help="wall seconds; default: until searches agree"
    )
    fit.add_argument(
        "--max-evals", type=whole_number, metavar="N", help="evaluations, of all workers together"
    )
    fit.add_argument(
        "--target", type=float, metavar="F", help="stop at this value of the objective"
    )
    fit.add_argument("--seed", type=whole_number, metavar="N")
    fit.add_argument(
        "--preset", choices=("default", "paper"), help="paper: the method as published"
    )
    fit.add_argument(
        "--simulator", choices=("auto", "amici", "generated"), help="which one steers the search"
    )
    fit.add_argument(
        "--limits", metavar="TABLE", help="lower and upper limits on simulated outputs"
    )
    fit.add_argument("--workers", type=whole_number, metavar="N", help="islands on local processes")
    fit.add_argument(
        "--threads", type=whole_number, metavar="N", help="AMICI threads in each island"
    )
    fit.add_argument(
        "--searches",
        type=whole_number,
        metavar="N",
        help="independent searches before it stops; more give more certainty; default: 10",
    )
    fit.add_argument("--out", type=Path, metavar="DIR", help="default: a new folder, PROBLEM-fit")
    fit.add_argument("--checkpoint-every", type=float, metavar="S", help="default: 30")
    fit.add_argument("--resume", action="store_true", help="continue the run in the result folder")
    fit.add_argument(
        "--overwrite", action="store_true", help="replace the run in the result folder"
    )
    fit.add_argument(
        "--start-or-resume",
        action="store_true",
        help="start the run in --out, continue it, or leave it if it is finished",
    )
    fit.add_argument(
        "--start", metavar="SOURCE", help="a result folder, a parameter table, or nominal"
    )
    fit.add_argument(
        "--fix",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME[=VALUE]",
        help="hold a parameter at that value, or at its nominal one",
    )

    check = command("check", "validate a problem and simulate it at its nominal values")
    check.add_argument("problem", help=_PROBLEM)
    check.add_argument("--json", action="store_true", help="print JSON")
    check.add_argument(
        "--no-gradient", action="store_true", help="do not compare the gradient with differences"
    )

    for simulating in (fit, check):
        add = simulating.add_argument
        add(
            "--rtol",
            type=float,
            metavar="R",
            help="relative tolerance of the integrator; default: 1e-8",
        )
        add("--atol", type=float, metavar="A", help="absolute tolerance; default: to suit the data")
        add("--max-steps", type=whole_number, metavar="N", help="steps of one simulation")

    profile = command("profile", "add profile likelihoods to a result folder")
    report = command("report", "write a result folder's report again")
    predict = command("predict", "simulate the fitted model, with intervals if asked")
    sample = command("sample", "add draws from the posterior to a result folder")
    reduce = command("reduce", "find the simplest problem that the data support")
    design = command("design", "say what to measure next")
    for revisit in (profile, report, predict, sample, reduce, design):
        revisit.add_argument("folder", type=Path, metavar="DIR")
        revisit.add_argument("--problem", help="where the problem is now, if it has moved")
    profile.add_argument("--parameters", nargs="+", metavar="ID", help="default: all")
    profile.add_argument("--workers", type=whole_number, metavar="N", default=1)
    report.add_argument(
        "--bands", action="store_true", help="draw bands from the search's good points"
    )
    report.add_argument(
        "--figures", type=Path, metavar="OUT", help="write each figure, its data and the methods"
    )
    predict.add_argument("table", nargs="?", metavar="TABLE", help="default: dense time courses")
    for kind, extending in itertools.product(("conditions", "observables"), (predict, design)):
        extending.add_argument(
            f"--{kind}", action="append", metavar="FILE", help=f"a PEtab table of new {kind}"
        )
    predict.add_argument("--intervals", action="store_true", help="add 95 %% limits from profiles")
    predict.add_argument("--workers", type=whole_number, metavar="N", default=1)
    predict.add_argument("--out", type=Path, metavar="FILE", help="default: DIR/predictions.tsv")

    sample.add_argument(
        "--draws", type=whole_number, metavar="N", help="per chain; default: until converged"
    )
    sample.add_argument(
        "--chains", type=whole_number, metavar="N", help="default: 4, or 2 per mode"
    )

    select = command("select", "run a PEtab Select problem")
    select.add_argument("selection", type=Path, metavar="SELECTION.yaml")
    select.add_argument("--out", type=Path, metavar="DIR", help="default: SELECTION-selection")
    select.add_argument("--resume", action="store_true", help="continue the run in that folder")

    reduce.add_argument("--out", type=Path, metavar="DIR", help="default: DIR-reduced")
    design.add_argument("--candidates", metavar="TABLE", help="the rows that could be measured")
    design.add_argument("--rows", type=whole_number, metavar="N", default=5, help="default: 5")
    for own, option, purpose in (
        (reduce, "--keep", "parameters that must stay estimated"),
        (design, "--target", "parameters or formulas of them; default: all that are open"),
    ):
        own.add_argument(
            option, action="extend", nargs="+", default=[], metavar="NAME", help=purpose
        )
    for seeded in (sample, select, reduce, design):
        seeded.add_argument("--seed", type=whole_number, metavar="N")
    for timed in (sample, select, reduce):
        timed.add_argument("--max-time", type=float, metavar="S", help="wall seconds")

    for threaded in (fit, profile, predict, sample, select, reduce, design):
        threaded.add_argument(
            "--cores",
            type=core_count,
            metavar="N",
            default="all",
            help="threads; default: all CPUs of the job",
        )

    compare = command("compare", "rank fits of the same data by AIC, AICc and BIC")
    compare.add_argument("folders", type=Path, nargs="+", metavar="DIR")
    compare.add_argument("--json", action="store_true", help="print JSON")
    compare.add_argument(
        "--noise",
        choices=("auto", "known", "residuals"),
        default="auto",
        help="known: sigmas of 1 are meant as such",
    )
    command("list", "list the methods and the bundled problems")
    return top
