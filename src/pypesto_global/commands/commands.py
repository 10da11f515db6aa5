"""What each command does. Each returns the text for standard output."""

from __future__ import annotations

import io
import itertools
import logging
import shlex
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..optimization.islands.world import from_root, is_root, world
from ..problem.reading.index import bundled_problems, find_yaml
from ..simulation.amici.integrator_settings import KEYWORDS
from .arguments import METHODS
from .check import check
from .fit import Fit, load
from .results import folder as folders
from .results.revisit import (
    add_posterior,
    add_profiles,
    compare_folders,
    write_predictions,
    write_report,
)
from .results.summary import strict_json

_OPTIONS = (
    "max_time",
    "max_evals",
    "target",
    "seed",
    "preset",
    "simulator",
    "limits",
    "threads",
    "cores",
    "searches",
    "checkpoint_every",
    *KEYWORDS,
)


def prepare_output() -> bool:
    """Returns whether this process is the one that prints."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if not is_root():
        logging.disable(logging.WARNING)
    return is_root()


def end_the_job(error: BaseException, status: int) -> None:
    if group := world():
        group.fail(error, status)


def run_new(arguments: Namespace) -> str:
    from ..problem.drafting.new import (  # A fit need not wait for its libraries.
        ASSUMPTIONS,
        new_problem,
    )

    observe: dict[str, str] = {}
    for text in arguments.observe:
        name, _, formula = (part.strip() for part in text.partition("="))
        if not (name and formula) or name in observe:
            raise InputError(f"--observe takes COLUMN=FORMULA, once per column, not {text!r}.")
        observe[name] = formula
    names = arguments.estimate and [
        n.strip() for text in arguments.estimate for n in text.split(",") if n.strip()
    ]
    out = arguments.out or Path(f"{arguments.model.stem}-problem")
    from_root(
        lambda: new_problem(
            arguments.model, arguments.data, out=out, observe=observe, estimate=names
        )
    )
    assumed = from_root(lambda: (out.expanduser() / ASSUMPTIONS).read_text(encoding="utf-8"))
    return f"{assumed}\nThe problem is in {out}. Next: pypesto-global fit {shlex.quote(str(out))}"


def run_fit(arguments: Namespace) -> str:
    options = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
    reuses = arguments.resume or arguments.overwrite
    out = arguments.out or from_root(lambda: _default_folder(arguments.problem, reuses))
    run = Fit(
        arguments.method, arguments.workers, out, arguments.resume, arguments.overwrite, options
    )
    problem = run.load(arguments.problem)
    if not (arguments.out or reuses):  # Only now, so that bad input leaves no folder behind.
        run.move_to(from_root(lambda: _new_folder(arguments.problem)))

    def command(seed: int) -> str:
        given = {"method": run.method} | run.options | run.integrator | {"seed": seed}
        if run.worker_group.size > 1 and not world():
            given["workers"] = run.worker_group.size
        if not isinstance(given.get("limits", ""), str):  # taken over from the checkpoint
            given["limits"] = out / folders.LIMITS
        flags = [
            f"--{name.replace('_', '-')}={value}"
            for name, value in given.items()
            if name in vars(arguments) and value != "all"
        ]
        launcher = ["mpiexec", "-n", str(run.worker_group.size)] if world() else []
        return shlex.join([*launcher, "pypesto-global", "fit", arguments.problem, *flags])

    return run.execute(problem, True, command)[1]


def _numbered_folders(source: str) -> Any:
    name = (
        Path(source).absolute().resolve().name if Path(source).is_dir() else find_yaml(source).stem
    )
    return (Path(f"{name}-fit{f'-{n}' * (n > 1)}") for n in itertools.count(1))


def _default_folder(source: str, latest: bool) -> Path:
    taken = list(itertools.takewhile(Path.exists, _numbered_folders(source)))
    return taken[-1] if latest and taken else next(_numbered_folders(source))


def _new_folder(source: str) -> Path:
    """Making it is the test, so that fits that start together get different ones."""
    for folder in _numbered_folders(source):
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"{folder} cannot be made: {error.strerror}. Use --out.") from None
        break
    return folder


def run_check(arguments: Namespace) -> str:
    integrator = {name: getattr(arguments, name) for name in KEYWORDS}
    facts = check(load(arguments.problem, integrator), not arguments.no_gradient)
    if arguments.json:
        return strict_json(facts).rstrip()
    lines = [
        f"A valid PEtab {facts['petab_version']} problem: {facts['n_estimated']} "
        "estimated parameters, "
        f"{facts['n_conditions']} conditions, {facts['n_measurements']} measurements.",
        *(f"{name:5} {facts[name]:.10g}" for name in ("fval", "llh", "chi2")),
    ]
    if (gradient := facts["gradient"]) and gradient["failed"]:
        lines.append(
            "The gradient fails at AMICI's default settings. A fit uses other ones, or differences."
        )
    elif gradient and gradient["disagree"]:
        lines.append(
            "The gradient disagrees with finite differences for: "
            f"{', '.join(gradient['disagree'])}."
        )
    elif gradient:
        lines.append(
            "The gradient agrees with finite differences for the "
            f"{gradient['n_compared']} parameters compared."
        )
    return "\n".join(lines + facts["notes"])


def run_profile(arguments: Namespace) -> str:
    return add_profiles(
        arguments.folder,
        arguments.problem,
        arguments.parameters,
        arguments.workers,
        arguments.cores,
    )


def run_report(arguments: Namespace) -> str:
    write_report(arguments.folder, arguments.problem, arguments.bands)
    return f"The report is {arguments.folder / folders.REPORT}."


def run_predict(arguments: Namespace) -> str:
    names = "table", "conditions", "observables", "intervals", "workers", "cores"
    options = {name: getattr(arguments, name) for name in names}
    return write_predictions(arguments.folder, arguments.problem, arguments.out, **options)


def run_sample(arguments: Namespace) -> str:
    options = {name: getattr(arguments, name) for name in ("draws", "seed", "max_time", "cores")}
    return add_posterior(arguments.folder, arguments.problem, n_chains=arguments.chains, **options)


def run_select(arguments: Namespace) -> str:
    from .select import select

    out = arguments.out or Path(f"{arguments.selection.stem}-selection")
    options = {name: getattr(arguments, name) for name in ("seed", "max_time", "cores", "resume")}
    table = select(arguments.selection, out=out, progress=True, **options)
    shown = table.drop(columns=["model_subspace_id", "step", "estimated"])[:10]
    text = shown.to_string(index=False, float_format="{:.8g}".format)
    return f"{text}\n\n{table.attrs['verdict']}\nThe ranking and the best fit are in {out}."


def run_compare(arguments: Namespace) -> str:
    table = compare_folders(arguments.folders, arguments.noise).rename_axis("folder")
    if arguments.json:
        return strict_json(table.reset_index().to_dict("records")).rstrip()
    shown = table.loc[:, :"bic_weight"].drop(
        columns="nllh" if np.allclose(table["nllh"], table["fval"]) else []
    )
    lines = [shown.to_string(float_format="{:.6g}".format, index_names=False), ""]
    for name, row in table.iterrows():
        if np.isfinite(row["p_value"]):
            lines.append(
                f"{name} is {row['nested_in']} with {row['lr_dof']:.0f} parameters fixed. "
                f"Likelihood-ratio test: statistic {row['lr_statistic']:.4g}, "
                f"p = {row['p_value']:.3g}."
            )
        lines += [f"{name}: {row['note']}"] * bool(row["note"])
    return "\n".join([*lines, f"By AIC, {table.index[0]} is the best."])


def run_list(arguments: Namespace) -> str:
    methods = [f"  {name:8}{purpose}" for name, purpose in METHODS.items()]
    return "\n".join(
        [
            "Methods:",
            *methods,
            "",
            "Bundled problems:",
            *(f"  {name}" for name in bundled_problems()),
        ]
    )
