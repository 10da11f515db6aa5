"""`fit`: from a problem to its best fit, and to a result folder with its report."""

from __future__ import annotations

import contextlib
import itertools
import logging
import shlex
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pypesto

from ..errors import InputError, RunError
from ..optimization.driver import signals
from ..optimization.fit import Fit, Source
from ..optimization.islands.world import from_root, world
from ..problem.reading.index import find_yaml
from ..problem.reading.tables import as_float, looks_like_number
from ..simulation.amici.integrator_settings import KEYWORDS
from .endings import NOT_FINISHED, Answer
from .many import fit_many
from .results import folder as folders
from .results.fitting import fit_into
from .results.products import COPY, DONE, FIT, REPORT, ResultFolder
from .results.publish import fit_account
from .starts import values_in

logger = logging.getLogger(__name__)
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


def fit(
    problem: pypesto.Problem | Source,
    method: str | None = None,
    *,
    workers: int | None = None,
    out: Source | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    start: Any = None,
    entries: str = "optima",
    fix: Mapping[str, float | None] | Iterable[str] | None = None,
    **options: Any,
) -> pypesto.Result:
    """Fit the problem, and list the distinct optima that were found, best first.

    `options` go to the method's optimizer, such as `max_time` or `cores`. The method is eSS, or
    saCeSS with several `workers` or MPI ranks. With `out`, that folder gets checkpoints, the
    result and the report, and `resume` continues the run in it. Ctrl-C ends the run early and
    returns the best fit so far.

    One search sets out from `start`: an earlier result or its folder, a parameter table, or
    "nominal". With `entries="searches"`, the result lists the end of each independent search.
    `fix` holds parameters at these linear values, or at their nominal ones, for this fit alone.
    """
    folder = None if out is None else Path(out).expanduser()
    if isinstance(problem, pypesto.Problem) and (given := options.keys() & set(KEYWORDS)):
        raise InputError(f"Give {min(given)} to load_petab, or set it on the problem's solver.")
    options |= _saving(folder, resume, overwrite, options) | _starting(start)
    options["fix"] = fix or _earlier_fix(folder, resume)
    with contextlib.ExitStack() as stack:
        keeper = stack.enter_context(_keeper(folder)) if folder and resume else None
        own = stack.enter_context(Fit(method, workers, options, progress, entries))
        prepared = own.prepare(
            own.with_fix(problem) if isinstance(problem, pypesto.Problem) else own.load(problem)
        )
        if not folder:
            with signals.deferred() as caught:
                return own.entries_of(own.solve(prepared, caught))
        keeper = keeper or stack.enter_context(_keeper(folder))
        call = _python_call(own, folder, start)
        result, published = fit_into(keeper, own, prepared, overwrite, call)
        if published.failure:
            logger.warning(published.failure)
        return own.entries_of(result)


def run(arguments: Namespace) -> Answer:
    if arguments.start_or_resume and (arguments.resume or arguments.overwrite or not arguments.out):
        raise InputError("--start-or-resume needs --out, and neither --resume nor --overwrite.")
    if len(arguments.problem) == 1:
        return _run_one(arguments)
    _saving(Path(), arguments.resume, arguments.overwrite, {})
    reuses = arguments.resume or arguments.overwrite
    out = arguments.out or (_default_folder("fits", True) if reuses else _new_folder("fits"))
    Fit(arguments.method, arguments.workers, _options(arguments))  # Bad options are refused once.
    return fit_many(arguments, out.expanduser(), _run_one)


def _options(arguments: Namespace) -> dict[str, Any]:
    options = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
    return options | _starting(arguments.start) | {"fix": _fix_in(arguments.fix)}


def _fix_in(texts: list[str]) -> dict[str, float | None]:
    found: dict[str, float | None] = {}
    for text in texts:
        name, has_value, value = (part.strip() for part in text.partition("="))
        if name in found or (has_value and ("," in value or not looks_like_number(value))):
            raise InputError(f"--fix takes NAME or NAME=0.1, once for each name, not {text!r}.")
        found[name] = as_float(value) if has_value else None
    return found


def _earlier_fix(folder: Path | None, resume: bool) -> dict[str, float | None]:
    """A run that is resumed keeps what it had fixed."""

    def read() -> dict[str, float | None]:
        has_result = folder and resume and (folder / folders.SUMMARY).exists()
        with contextlib.suppress(InputError):
            return (
                dict(folders.read_summary(folder).get("fix", {})) if folder and has_result else {}
            )
        return {}

    return from_root(read)


def _run_one(arguments: Namespace) -> Answer:
    (source,), resume = arguments.problem, arguments.resume
    reuses = resume or arguments.overwrite
    out = arguments.out or from_root(lambda: _default_folder(_stem(source), reuses))
    out = out.expanduser()
    with contextlib.ExitStack() as stack:
        keeper, is_done = None, False
        if arguments.start_or_resume or resume:  # What the folder holds decides the options.
            keeper = stack.enter_context(_keeper(out))
        if keeper and arguments.start_or_resume:
            is_done, resume = from_root(keeper.progress)
        options = _options(arguments) | _saving(out, resume, arguments.overwrite, {})
        options["fix"] = options["fix"] or _earlier_fix(out, arguments.resume)
        own = stack.enter_context(Fit(arguments.method, arguments.workers, options, progress=True))
        prepared = own.prepare(own.load(source))
        if is_done:
            own.check_the_checkpoint(prepared)
            account = fit_account(out, from_root(lambda: folders.read_summary(out)))
            return Answer(f"The run is finished, so nothing was done.\n{account}")
        if not (arguments.out or reuses):  # Only now, so that bad input leaves no folder behind.
            out = from_root(lambda: _new_folder(_stem(source)))
        keeper = keeper or stack.enter_context(_keeper(out))
        line = _command(own, arguments, out)
        published = fit_into(keeper, own, prepared, arguments.overwrite, line)[1]
        if published.failure:
            raise RunError(published.failure)
        is_unfinished = arguments.start_or_resume and not from_root(keeper.progress)[0]
        return Answer(published.account, NOT_FINISHED * is_unfinished)


def _keeper(folder: Path) -> ResultFolder:
    return ResultFolder(folder, FIT, COPY, REPORT, DONE)


def _starting(source: Any) -> dict[str, Any]:
    return {} if source is None else {"start": from_root(lambda: values_in(source))}


def _saving(
    folder: Path | None, resume: bool, overwrite: bool, options: dict[str, Any]
) -> dict[str, Any]:
    if resume and overwrite:
        raise InputError("Choose either resume or overwrite.")
    if folder and "checkpoint" in options:
        raise InputError("The result folder has its own checkpoint. Give out or checkpoint.")
    path = folder / folders.CHECKPOINT if folder else options.get("checkpoint")
    if resume and path is None:
        raise InputError("resume=True needs out, the folder of the run to continue.")
    return {"checkpoint": path, "resume": resume}


def _python_call(own: Fit, folder: Path, start: Any) -> str:
    given = {"method": own.method, "workers": own.worker_group.size} | own.options
    given |= {"seed": own.seed} | ({"fix": own.fix} if own.fix else {})
    if own.recipe.start is not None:
        given["start"] = (
            str(start) if isinstance(start, str | Path) else own.recipe.start or "nominal"
        )
    if isinstance(given.get("limits"), pd.DataFrame):
        given["limits"] = str(folder / folders.LIMITS)
    return f"fit(problem, {', '.join(f'{key}={value!r}' for key, value in given.items())})"


def _command(own: Fit, arguments: Namespace, folder: Path) -> str:
    given, size = {"method": own.method} | own.options | own.integrator, own.worker_group.size
    given["seed"] = own.seed
    if arguments.start:
        given["start"] = arguments.start
    if size > 1 and not world():
        given["workers"] = size
    if not isinstance(given.get("limits", ""), str):  # taken over from the checkpoint
        given["limits"] = folder / folders.LIMITS
    flags = [
        f"--{name.replace('_', '-')}={value}"
        for name, value in given.items()
        if name in vars(arguments) and value != "all"
    ]
    flags += [
        f"--fix={name}" + f"={value!r}" * (value is not None) for name, value in own.fix.items()
    ]
    launcher = ["mpiexec", "-n", str(size)] if world() else []
    return shlex.join([*launcher, "pypesto-global", "fit", *arguments.problem, *flags])


def _stem(source: str) -> str:
    is_folder = Path(source).is_dir()
    return f"{Path(source).absolute().resolve().name if is_folder else find_yaml(source).stem}-fit"


def _numbered_folders(stem: str) -> Iterator[Path]:
    return (Path(f"{stem}{f'-{n}' * (n > 1)}") for n in itertools.count(1))


def _default_folder(stem: str, latest: bool) -> Path:
    taken = list(itertools.takewhile(Path.exists, _numbered_folders(stem)))
    return taken[-1] if latest and taken else next(_numbered_folders(stem))


def _new_folder(stem: str) -> Path:
    """Making it is the test, so that fits that start together get different ones."""
    for folder in _numbered_folders(stem):
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"{folder} cannot be made: {error.strerror}. Use --out.") from None
        break
    return folder
