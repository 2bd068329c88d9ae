"""The applications. Each is built on the core, which knows none of them."""
