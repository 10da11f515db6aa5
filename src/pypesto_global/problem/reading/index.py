"""Finds a problem's YAML file and reads which files it names."""

from __future__ import annotations

import logging
import os
import re
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from ...errors import InputError, did_you_mean
from .findings import Findings, quoted
from .tables import misspelt, squash
from .text import read_text

MAX_MEGABYTES = 1
MAX_NESTING = 20
MAX_FILES = 10_000

_KINDS = (
    "parameter",
    "observable",
    "measurement",
    "condition",
    "experiment",
    "mapping",
    "visualization",
)


@dataclass
class Index:
    path: Path
    version: int
    models: dict[str, Path]  # by their identifiers, which only PEtab 2 gives
    tables: dict[str, list[Path]]


logger = logging.getLogger(__name__)


def bundled_problems() -> dict[str, Path]:
    root = Path(str(resources.files("pypesto_global.petab_problems")))
    return {file.parent.name: file for file in sorted(root.glob("*/*.yaml"))}


def find_yaml(source: str | os.PathLike[str]) -> Path:
    """The YAML file of a folder, a file or a bundled name. A real path wins over a name."""
    path = Path(source).expanduser()
    if os.path.isfile(path):
        return path.absolute()
    found = []
    if os.path.isdir(path):
        found = sorted(
            file
            for file in path.iterdir()
            if file.suffix.lower() in (".yaml", ".yml") and not file.name.startswith(".")
        )
    bundled = bundled_problems()
    if not found and os.fspath(source) in bundled:
        return bundled[os.fspath(source)]
    if not os.path.isdir(path):
        raise InputError(
            f"{source} is not a folder, a YAML file or a bundled problem "
            f"({', '.join(bundled)}).{did_you_mean(str(source), bundled)}"
        )
    if not found:
        raise InputError(f"{path} has no YAML file. Add one that lists the problem's files.")
    problems = found if len(found) == 1 else [file for file in found if _is_petab(file)]
    namesakes = [file for file in problems if file.stem == path.resolve().name]
    if len(problems) > 1 and len(namesakes) == 1:  # as the benchmark collection names its files
        logger.warning("%s has several YAML files, of which %s is read.", path, namesakes[0].name)
        problems = namesakes
    if len(problems) != 1:
        names = ", ".join(file.name for file in problems or found)
        raise InputError(f"{path} has several YAML files: {names}. Pass the one to use.")
    return problems[0].absolute()


def _is_petab(path: Path) -> bool:
    return "format_version" in (read_text(path, MAX_MEGABYTES, Findings()) or "").lower()


def read_index(path: Path, findings: Findings) -> Index:
    """Raises at once on a fault, since nothing else can be read without this file."""
    text = read_text(path, MAX_MEGABYTES, findings)
    findings.raise_errors(str(path))
    try:
        return _interpret(path, _parse(text or ""))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(text: str) -> Any:
    try:
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_NESTING:
                raise InputError(f"it is nested deeper than the limit of {MAX_NESTING} levels.")
        return yaml.load(text, _TextLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f" in line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        reason = getattr(error, "problem", None) or "unreadable characters"
        raise InputError(f"invalid YAML{place}: {reason}. Mend that line.") from None


class _TextLoader(yaml.BaseLoader):
    """Builds only text, lists and mappings, and refuses a key that would replace another."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value if isinstance(key.value, str)]
        if len(set(keys)) < len(keys):
            raise InputError(f"a key is a duplicate below line {node.start_mark.line + 1}.")
        return super().construct_mapping(node, deep)


def _keys(section: Any) -> dict[str, Any]:
    if not isinstance(section, dict):
        raise InputError("this is not a PEtab YAML file, which has 'key: value' entries.")
    return {squash(str(key)): value for key, value in section.items()}


def _interpret(path: Path, content: Any) -> Index:
    top = _keys(content)
    stated = top.get("formatversion")
    if not isinstance(stated, str) or not re.fullmatch(r"[12](\.\d+)*", stated):
        raise InputError("format_version must be 1 or 2.0.0. Add or correct that entry.")
    for name, extension in _keys(top.get("extensions") or {}).items():
        if not isinstance(extension, dict) or str(extension.get("required")).lower() != "false":
            raise InputError(f"the PEtab extension {quoted(name)} is not supported. Remove it.")
    problems = top.get("problems") or []
    if not isinstance(problems, list) or len(problems) > MAX_FILES:
        raise InputError("'problems' must be a list. Start its entry with '- '.")
    file_keys = [f"{kind}_file{s}" for kind in (*_KINDS, "sbml", "model") for s in ("", "s")]
    others = []
    files: dict[str, list[Path]] = {kind: [] for kind in (*_KINDS, "model")}
    for section in (top, *map(_keys, problems)):
        for key, value in section.items():
            kind = re.sub("files?$", "", key).replace("sbml", "model")
            if kind in files and kind != key:
                for name in _file_names(key, value):
                    file = path.parent / name.replace("\\", "/")
                    if file in files[kind] and kind == "measurement":
                        raise InputError(f"{name} is listed twice, which would double its data.")
                    if file not in files[kind]:
                        files[kind].append(file)
            else:
                others.append(key)
    # Further keys are allowed, so a misspelt one would be ignored in silence.
    absent = {
        squash(k): k for k in file_keys if not files[k.split("_")[0].replace("sbml", "model")]
    }
    for key in others:
        if near := misspelt(key, absent):
            raise InputError(f"unknown entry {quoted(key)}. Did you mean '{absent[near]}'?")
    version = int(stated[0])
    for kind in ("model", *_KINDS[:3]):
        if not files[kind]:
            raise InputError(f"no {kind} file is listed. Add it.")
    paths, named = files.pop("model"), top.get("modelfiles")
    if len(paths) == 1 and not (isinstance(named, dict) and len(named) > 1):
        return Index(path, version, {"": paths[0]}, files)
    if version == 1 or not isinstance(named, dict):
        raise InputError("only PEtab 2 allows several models, each under its name in model_files.")
    places = [name.replace("\\", "/") for name in _file_names("model_files", named)]
    if len(places) < len(named):
        raise InputError("a model in model_files has no location. Add it.")
    return Index(
        path, version, {n: path.parent / p for n, p in zip(named, places, strict=True)}, files
    )


def _file_names(key: str, value: Any) -> list[str]:
    if isinstance(value, dict):
        models = [_keys(model) for model in value.values()]
        if any(model.get("language") not in ("sbml", "SBML", None) for model in models):
            raise InputError("only SBML models are supported. Export the model as SBML.")
        value = [model.get("location") for model in models]
    names = value if isinstance(value, list) else [value]
    if len(names) > MAX_FILES or not all(isinstance(name, str) for name in names):
        raise InputError(f"'{key}' must be a list of at most {MAX_FILES} file names.")
    for name in names:
        if "://" in name:
            raise InputError(f"{name} is a URL. Download the file and list its local name.")
    return [name.strip() for name in names if name.strip() not in ("", "null", "~")]
