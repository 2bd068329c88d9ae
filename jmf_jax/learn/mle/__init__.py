"""Maximum likelihood, with standard errors."""
