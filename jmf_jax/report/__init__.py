"""Baselines, tables and plots."""
