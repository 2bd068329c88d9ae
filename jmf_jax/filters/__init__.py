"""The `init`/`step` protocol, its driver `run`, and one filter a file."""
