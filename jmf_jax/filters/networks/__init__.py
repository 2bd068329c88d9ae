"""Flax modules. They know sizes and features, and nothing of filters."""
