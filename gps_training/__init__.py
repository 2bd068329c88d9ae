"""Remake the weights of `jmf track` from simulation. This is not installed with the package."""
