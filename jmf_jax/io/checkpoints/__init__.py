"""Filters on disk."""
