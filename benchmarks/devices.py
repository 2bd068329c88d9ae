"""Time JMFNet's training on Lorenz, on the device that JAX finds and on the CPU.

    python benchmarks/devices.py

Each device trains twice, so that the second time holds no compiling.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))


def timed() -> dict[str, object]:
    import jax

    import jmf_jax as jmf

    system, seconds = jmf.systems.lorenz(), []
    train, test = (system.sample(jax.random.key(k), n) for k, n in ((0, 4096), (1, 256)))
    for _ in range(2):
        began = time.perf_counter()
        net = jmf.fit("jmfnet", system.model, train, gain="weighted")
        seconds.append(time.perf_counter() - began)
    mse = jmf.score(jmf.run(net, test.observations, test.x0), test)["mse"]
    return {
        "device": jax.devices()[0].device_kind,
        "first": seconds[0],
        "second": seconds[1],
        "mse": mse,
    }


def main() -> None:
    for platform in ({}, {"JAX_PLATFORMS": "cpu"}):
        environment = os.environ | platform | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
        found = json.loads(
            subprocess.check_output([sys.executable, __file__, "--one"], env=environment)
        )
        print(
            "{device}: {first:.0f} s, and {second:.0f} s once compiled. MSE {mse:.4f}".format(
                **found
            ),
            flush=True,
        )
        if found["device"] == "cpu":
            break


if __name__ == "__main__":
    print(json.dumps(timed())) if "--one" in sys.argv else main()
