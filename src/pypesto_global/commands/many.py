"""`fit` on several problems: a process and a result folder for each, and one table for all."""

from __future__ import annotations

import csv
import importlib
import io
import multiprocessing
import multiprocessing.connection
import signal
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from ..cores import available_cores
from ..errors import InputError
from ..files import write_table
from ..optimization.driver import signals
from ..optimization.islands.world import world
from ..waiting import say
from .endings import NOT_FINISHED, Answer, end_on_sigterm, ending_of
from .results import folder as folders
from .results.keeper import Keeper, Product

TABLE = Product("table of fits", ("fits.tsv",))
_FIGURES = ("fval", "chi2", "n_searches", "n_agreeing_searches", "wall_seconds")
_COLUMNS = ("problem", "status", *_FIGURES, "message")
Row = dict[str, Any]  # of the table, with the `exit` status beside
FitOne = Callable[[Namespace], Answer]


def folder_name(source: str) -> str:
    path = Path(source).expanduser().absolute()
    if path.is_dir() or path.suffix.lower() not in (".yaml", ".yml"):
        return path.resolve().name
    return path.resolve().parent.name if path.stem == "problem" else path.stem


def fit_many(arguments: Namespace, out: Path, fit_one: FitOne) -> Answer:
    if world():
        raise InputError("Several problems share the cores of one machine. Leave out mpiexec.")
    names = list(map(folder_name, arguments.problem))
    for name, count in Counter(map(str.lower, [*names, *TABLE.files])).items():
        if count > 1:
            raise InputError(f"Two problems would share the folder {out / name}. Rename one.")
    n_cores = available_cores() if arguments.cores == "all" else arguments.cores
    with Keeper(out, TABLE) as keeper, signals.deferred() as caught:
        reuses = arguments.resume or arguments.overwrite or arguments.start_or_resume
        rows = {n: row for n, row in _stored_rows(out / TABLE.files[0]).items() if n not in names}
        if not reuses and (taken := [n for n in names if (out / n / folders.SUMMARY).exists()]):
            raise InputError(
                f"{out} holds an earlier run of {taken[0]}. Choose another folder, continue with "
                "--start-or-resume, or replace it with --overwrite."
            )
        unfinished = NOT_FINISHED if arguments.start_or_resume else 128 + signal.SIGINT
        waiting = {"status": "interrupted", "message": "It has not ended.", "exit": unfinished}
        rows |= {name: {"problem": name} | waiting for name in names}
        jobs = [
            Namespace(**vars(arguments) | {"problem": [source], "out": out / name})
            for source, name in zip(arguments.problem, names, strict=True)
        ]

        def note(row: Row) -> None:
            rows[row["problem"]] = row
            say(f"{row['problem']}: {row['status']}. {row['message']}")
            write()

        def write() -> None:
            with keeper.change(TABLE) as stage:
                write_table(stage / TABLE.files[0], _table(list(rows.values())))

        write()
        _share_out(jobs, fit_one, n_cores, caught, note)
    shown = _table([rows[name] for name in names]).drop(columns="message").fillna("")
    text = f"{shown.to_string(index_names=False)}\n\nThe table is {out / TABLE.files[0]}."
    return Answer(text, max(rows[name]["exit"] for name in names))


def _table(rows: list[Row]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=list(_COLUMNS), dtype=object).set_index("problem")


def _stored_rows(path: Path) -> dict[str, Row]:
    """Those of other problems stay, since their folders do."""
    if not path.exists():
        return {}
    text = io.StringIO(path.read_text(encoding="utf-8-sig", errors="replace"))
    rows = [row for row in csv.DictReader(text, delimiter="\t") if row.get("problem")]
    return {row["problem"]: row for row in rows if (path.parent / row["problem"]).is_dir()}


def _share_out(
    jobs: list[Namespace],
    fit_one: FitOne,
    n_cores: int,
    caught: signals.Interruption,
    note: Callable[[Row], None],
) -> None:
    # A fork inherits the libraries, whose loading is half of a small fit. Only Linux allows it.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    importlib.import_module("pypesto.visualize")
    slots = max(n_cores // (jobs[0].workers or 1), 1)
    running: dict[Any, tuple[Any, Namespace]] = {}
    has_passed_on = False
    try:
        while running or (jobs and not caught.number):
            while jobs and len(running) < slots and not caught.number:
                # The last ones may also use the cores that those before them leave.
                job = jobs.pop(0)
                job.cores = n_cores if len(jobs) < slots else n_cores // slots
                reader, writer = context.Pipe(duplex=False)
                (process := context.Process(target=_work, args=(fit_one, job, writer))).start()
                writer.close()
                running[reader] = process, job
            for reader in multiprocessing.connection.wait(running, 0.1):
                note(_row_from(reader, *running.pop(reader)))
            if caught.number and not has_passed_on:
                has_passed_on = True
                for process, _ in running.values():
                    process.terminate()
    finally:
        for process, _ in running.values():
            process.terminate()


def _row_from(reader: Any, process: Any, job: Namespace) -> Row:
    try:
        with reader:
            row = reader.recv()
    except EOFError:
        row = None
    process.join()
    lost = {"status": "failed", "message": f"Its process ended with {process.exitcode}.", "exit": 1}
    return {"problem": job.out.name} | (row or lost)


class _Labelled(io.TextIOBase):
    def __init__(self, label: str) -> None:
        self._label, self._stream, self._begun = label, sys.stderr, ""

    def write(self, text: str) -> int:
        *lines, self._begun = (self._begun + text).split("\n")
        self._stream.write("".join(f"{self._label}: {line}\n" for line in lines))
        self._stream.flush()
        return len(text)


def _work(fit_one: FitOne, job: Namespace, writer: Any) -> None:
    sys.stderr = _Labelled(job.out.name)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent passes it on, as SIGTERM.
    end_on_sigterm()
    try:
        status = fit_one(job).status
        summary = folders.read_summary(job.out)
        row = {key: summary.get(key) for key in (*_FIGURES, "message")}
        row["status"] = "done" if (job.out / folders.DONE).exists() else "interrupted"
    except (Exception, KeyboardInterrupt) as error:
        text, status = ending_of(error, job.start_or_resume) or Answer(repr(error), 1)
        word = {1: "failed", 2: "bad input"}.get(status, "interrupted")
        row = {"status": word, "message": " ".join(text.removeprefix("error: ").split())}
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    writer.send(row | {"exit": status})
