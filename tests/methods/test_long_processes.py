"""A process that trains one filter after another."""

import sys

import pytest
from helpers import python

# Fills half of the memory maps that a process may have, as some twenty trainings would.
PROGRAM = """
import mmap, jax
from jmf_jax.core.compiling import make_room_for_programs

traces = []
double = jax.jit(lambda x: traces.append(x) or 2 * x)
double(1.0), make_room_for_programs(), double(1.0)
print(len(traces))
maps = [mmap.mmap(-1, 4096) for _ in range(int(open("/proc/sys/vm/max_map_count").read()) // 2)]
make_room_for_programs(), double(1.0)
print(len(traces))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has the limit.")
def test_compiled_programs_are_dropped_only_when_memory_maps_run_short():
    with open("/proc/sys/vm/max_map_count") as limit:
        if int(limit.read()) > 2**20:
            pytest.skip("The limit is too high to reach.")
    assert python("-c", PROGRAM).split() == ["1", "2"]
