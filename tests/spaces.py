"""A small PEtab Select problem: a decay with the rate k, a supply v and an offset b."""

import numpy as np
import small
import yaml
from helpers import edit

TIMES = np.arange(9.0)
DATA = 8 * np.exp(-0.3 * TIMES) + 0.1 * np.cos(2.4 * TIMES)
HEADER = "model_subspace_id\tmodel_subspace_petab_yaml"
EVERY_SUBSET = f"{HEADER}\tk\tv\tb\nM\tp/problem.yaml\t0;estimate\t0;estimate\t0;estimate\n"


def write(folder, space=EVERY_SUBSET, priors=None, **entries):
    """`priors` map parameters to a type and its numbers. The data are simulated with k alone."""
    values = {"A": 8, "k": 0.3, "v": 0.1, "b": 0.1}
    data = dict(zip(TIMES, DATA, strict=True))
    keywords = {"estimate": ["k", "v", "b"], "formula": "A + b", "noise": 0.1}
    small.write(folder / "p", {"A": "v - k * A"}, values, data, **keywords)
    for n, column in enumerate(("objectivePriorType", "objectivePriorParameters") * bool(priors)):
        cells = {name: prior[n] for name, prior in priors.items()}
        edit(
            folder / "p/parameter.tsv",
            lambda t, column=column, cells=cells: t.assign(**{column: t.parameterId.map(cells)}),
        )
    (folder / "space.tsv").write_text(space)
    defaults = {"format_version": "1.0.0", "criterion": "AIC", "method": "brute_force"}
    content = defaults | {"model_space_files": ["space.tsv"]} | entries
    (folder / "selection.yaml").write_text(yaml.safe_dump(content))
    return folder / "selection.yaml"
