"""One learned method a file, their registry, and `fit`."""
