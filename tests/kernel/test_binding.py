"""How long what is passed to the kernel lives."""

import sys
import weakref

import numpy as np

from pypesto_global.kernel.binding import ffi, lib, owned, structure


def test_dropping_runs_no_python_code_that_could_swallow_a_ctrl_c():
    held = [structure("Blas"), owned(lib.new_crew(2), lib.free_crew, np.zeros(1))]
    events, before = [], sys.getprofile()
    sys.setprofile(lambda _frame, event, _: events.append(event))
    held.clear()
    sys.setprofile(before)
    assert events and "call" not in events


def test_needs_outlive_their_owner_and_no_longer():
    need, was_alive = np.zeros(1), []
    watched = weakref.ref(need)
    own = owned(ffi.new("int *"), lambda _: was_alive.append(watched() is not None), need)
    del need
    assert not was_alive and watched() is not None
    del own
    assert was_alive == [True] and watched() is None
