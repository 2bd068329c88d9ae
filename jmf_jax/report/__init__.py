"""Scores, their table and plots."""
