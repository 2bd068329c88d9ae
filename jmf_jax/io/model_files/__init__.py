"""Models from TOML or Python files."""
