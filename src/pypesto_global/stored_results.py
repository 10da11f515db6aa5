"""Has pyPESTO's reader return all of our results. By itself it reads only the entries it knows."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from pypesto.store import read_from_hdf5

_OURS = "n_hits"  # No other optimizer's result has this entry.
_plain = read_from_hdf5.read_hdf5_optimization


@functools.wraps(_plain)
def _whole(f: Any, file_name: Any, opt_id: str, lazy: bool = False, *rest: Any, **more: Any) -> Any:
    result = _plain(f, file_name, opt_id, lazy, *rest, **more)
    group = f[f"/optimization/results/{opt_id}"]
    if not lazy and _OURS in group.attrs:
        for key in (group.keys() | group.attrs.keys()) - result.keys():
            value = group[key][()] if key in group else group.attrs[key]
            result[key] = value.item() if isinstance(value, np.generic) else value
    return result


read_from_hdf5.read_hdf5_optimization = _whole
