"""`python -m jmf_jax.evaluate`."""

import sys

from jmf_jax.apps.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
