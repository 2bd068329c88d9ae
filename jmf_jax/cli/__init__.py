"""The commands. Unlike the library, they may configure JAX."""
