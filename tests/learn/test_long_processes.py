"""A process that trains one filter after another."""

import sys

import pytest
from helpers import python

# Fills half of the memory maps that a process may have, as some twenty trainings would.
PROGRAM = """
import mmap, jax
from jmf_jax._utils.compiling import make_room_for_programs, tuned_jit

traces = []
ours = tuned_jit(lambda x: traces.append("ours") or 2 * x)
theirs = jax.jit(lambda x: traces.append("theirs") or 2 * x)
ours(1.0), theirs(1.0), make_room_for_programs(), ours(1.0), theirs(1.0)
maps = [mmap.mmap(-1, 4096) for _ in range(int(open("/proc/sys/vm/max_map_count").read()) // 2)]
make_room_for_programs(), ours(1.0), theirs(1.0)
print(*traces)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has the limit.")
def test_only_our_programs_are_dropped_and_only_when_memory_maps_run_short():
    with open("/proc/sys/vm/max_map_count") as limit:
        if int(limit.read()) > 2**20:
            pytest.skip("The limit is too high to reach.")
    assert python("-c", PROGRAM).split() == ["ours", "theirs", "ours"]


def test_a_program_that_only_filters_loads_no_tables():
    program = (
        "import sys, jmf_jax as jmf; s = jmf.systems.linear()\n"
        "jmf.run(jmf.IMM(s.model, s.statistics), [[1.0, 2.0]], s.x0)\n"
        "print(*{'pandas', 'pyarrow', 'matplotlib', 'orbax', 'h5py'} & set(sys.modules))"
    )
    assert python("-c", program).split() == []
