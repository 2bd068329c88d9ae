"""`python -m jmf_jax.estimate`."""

import sys

from jmf_jax.apps.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["estimate", *sys.argv[1:]]))
