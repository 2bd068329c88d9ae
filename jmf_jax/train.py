"""`python -m jmf_jax.train`."""

import sys

from jmf_jax.apps.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
