"""`python -m jmf_jax.simulate`."""

import sys

from jmf_jax.apps.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["simulate", *sys.argv[1:]]))
