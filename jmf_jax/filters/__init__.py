"""The `init`/`step` protocol, the Gaussian algebra, then one filter a file."""
