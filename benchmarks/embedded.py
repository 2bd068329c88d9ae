"""Cross-compile exported filters for a Cortex-M4, and measure flash, RAM and stack.

    python benchmarks/embedded.py    # Needs arm-none-eabi-gcc, with newlib.

Flash includes what the filter takes from libm. The stack is the deepest of the filter's own calls.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import re
import subprocess
import tempfile

import jax

import jmf_jax as jmf
from benchmarks.records import RESULTS, add_record

COMPILER = "arm-none-eabi-gcc -std=c99 -Os -Wall -Wextra -pedantic -Werror -mcpu=cortex-m4 -mthumb"
FLAGS = "-mfloat-abi=hard -mfpu=fpv4-sp-d16 -fcallgraph-info=su --specs=nano.specs -nostartfiles"
PROGRAM = """#include "tracker.h"
tracker_state state;
void entry(const float *x0, const float *y, const float *u, tracker_estimate *out) {
    tracker_init(&state, x0);
    tracker_step(&state, y, u, out);
}
"""


def footprint(filter: jmf.Filter | str) -> dict[str, int]:
    with tempfile.TemporaryDirectory() as folder:
        jmf.export(filter, folder)
        Path(folder, "main.c").write_text(PROGRAM)
        command = f"{COMPILER} {FLAGS} main.c tracker.c -lm -Wl,-e,entry,--gc-sections -o a.elf"
        subprocess.run(command.split(), cwd=folder, check=True)
        sizes = subprocess.check_output(["arm-none-eabi-size", "a.elf"], cwd=folder, text=True)
        graph = "".join(path.read_text() for path in Path(folder).glob("*.ci"))
    text, data, bss = map(int, sizes.splitlines()[1].split()[:3])
    frames = dict(re.findall(r'title: "([^"]+)".*?(\d+) bytes', graph))
    calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)

    def depth(name: str) -> int:
        return int(frames.get(name, 0)) + max(
            (depth(b) for a, b in set(calls) if a == name), default=0
        )

    return {"flash": text + data, "ram": data + bss, "stack": depth("entry")}


def main() -> None:
    system = jmf.systems.linear()
    data, first = system.sample(jax.random.key(0), 64), system.model.modes[0]
    filters = {
        "kalman": jmf.KalmanFilter(first, jmf.Statistics(1, 5)),
        "imm": jmf.IMM(system.model, system.statistics),
        **{
            name: jmf.fit(name, system.model, data, epochs=1, batches=5)
            for name in ("fitted-imm", "neural-imm", "jmfnet", "kalmannet")
        },
        "tracker": "tracker",
    }
    for name, filter in filters.items():
        add_record(RESULTS / "embedded.jsonl", name, found := footprint(filter))
        print(name, found, flush=True)


if __name__ == "__main__":
    main()
