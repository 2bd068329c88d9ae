"""What is known about a system, and its recordings."""
