"""What a result folder holds, and what each part of it depends on."""

from __future__ import annotations

import contextlib
from pathlib import Path

from ...errors import InputError
from ...optimization.driver import checkpoint as checkpoints
from . import folder as names
from .keeper import Entry, Keeper, Product

_TABLES = "parameter observable condition experiment measurement mapping visualization"
_COPY = ("problem.yaml", "model.xml", *(f"{kind}s.tsv" for kind in _TABLES.split()))
FIT = Product(
    "fit",
    (names.SUMMARY, names.RESULT, names.PARAMETERS, names.LIMITS, names.REDUCTION),
    checkpoints=(names.CHECKPOINT,),
)
COPY = Product("copy of the problem", tuple(f"{names.FITTED}/{name}" for name in _COPY))
DONE = Product("end of the run", (names.DONE,))
REPORT = Product(
    "report",
    (names.REPORT, names.INTERVALS, names.COMBINATIONS, names.SIMULATIONS, names.FITTED_MODEL),
    (FIT.name,),
)
PROFILES = Product("profiles", (names.PROFILE_INTERVALS,), (FIT.name,), (names.PROFILE_CHECKPOINT,))
POSTERIOR = Product("posterior", (names.POSTERIOR, names.DRAWS), (FIT.name,))
PREDICTIONS = Product("predictions", (names.PREDICTIONS, names.PREDICTION_FIGURE), (FIT.name,))
DESIGN = Product("design", (names.DESIGN, names.DESIGN_FIGURE), (FIT.name,))
# The checkpoint of a run that another is to replace. It is empty if that run had none.
_REPLACED = f".replaced-{names.CHECKPOINT}"


class ResultFolder(Keeper):
    last = DONE.files

    @property
    def holds_a_run(self) -> bool:
        ours = self.entries()
        return any(name in ours and self.has(name) for name in (names.SUMMARY, names.CHECKPOINT))

    def progress(self) -> tuple[bool, bool]:
        """Whether its run is finished, and whether it can be resumed."""
        checkpoint = self.folder / names.CHECKPOINT
        is_done = all(map(self.has, (names.DONE, names.SUMMARY, names.CHECKPOINT)))
        return is_done, checkpoint.exists() or checkpoints.settings_only(checkpoint).exists()

    def entries(self) -> dict[str, Entry]:
        """A checkpoint is known by its first line, since it may precede any commit."""
        found = super().entries()
        for product in (FIT, PROFILES):
            for name in product.checkpoints:
                if checkpoints.is_checkpoint(self.folder / name):
                    found[name] = Entry(product.name, product.needs, None)
        return found

    def entries_without_manifest(self) -> dict[str, Entry]:
        """Earlier releases wrote none, but their summary tells which files are theirs."""
        try:
            summary = names.read_summary(self.folder)
        except InputError:
            has_checkpoint = checkpoints.is_checkpoint(self.folder / names.CHECKPOINT)
            if not (has_checkpoint and self.has(names.SUMMARY)):
                return {}
            summary = {}
        products = [FIT, COPY, DONE, REPORT]
        products += [PROFILES] * ("profiles" in summary) + [POSTERIOR] * ("posterior" in summary)
        products += [PREDICTIONS] * all(map(self.has, PREDICTIONS.files))
        return {
            name: Entry(product.name, product.needs, None)
            for product in products
            for name in (*product.files, *product.checkpoints)
            if self.has(name)
            and name not in (names.COMBINATIONS, names.REDUCTION)
            and (name != names.LIMITS or summary.get("limits"))
            and (name != names.DONE or not (self.folder / name).stat().st_size)
        }

    def make_way_for_a_new_run(self) -> None:
        """The old run comes back, unless the new one gets as far as a commit."""
        if self.has(names.CHECKPOINT):
            (self.folder / names.CHECKPOINT).rename(self.folder / _REPLACED)
        else:
            (self.folder / _REPLACED).touch()

    def superseded(self) -> list[str]:
        return [_REPLACED]

    def recover(self) -> None:
        super().recover()
        replaced, checkpoint = self.folder / _REPLACED, self.folder / names.CHECKPOINT
        if replaced.exists():
            checkpoints.settings_only(checkpoint).unlink(missing_ok=True)
            if replaced.stat().st_size:
                replaced.replace(checkpoint)
            else:
                checkpoint.unlink(missing_ok=True)
                replaced.unlink()


def is_result_file(path: Path) -> bool:
    """Whether a result folder has that file, or may come to have it."""
    path = path.resolve()
    for folder in path.parents[:2]:
        with contextlib.suppress(InputError):
            if (keeper := ResultFolder(folder)).holds_a_run:
                declared = (FIT, COPY, DONE, REPORT, PROFILES, POSTERIOR, PREDICTIONS, DESIGN)
                known = {n for p in declared for n in (*p.files, *p.checkpoints)}
                if str(path.relative_to(folder)) in known | keeper.entries().keys():
                    return True
    return False
