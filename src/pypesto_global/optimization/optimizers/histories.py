"""pyPESTO's histories, which a resumed run continues."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pypesto
from pypesto.history import CsvHistory, Hdf5History, create_history


def open_history(
    start_id: str | None, names: list[str], options: pypesto.HistoryOptions, resumes: bool = False
) -> Any:
    history = create_history(start_id, names, options)
    if resumes and isinstance(history, Hdf5History):
        history.editable = True  # pyPESTO guards a history that the file already has.
    elif resumes and isinstance(history, CsvHistory) and Path(history.file).exists():
        history = CsvHistory(history.file, names, options, load_from_file=True)
        history.x_names = names
    return history
