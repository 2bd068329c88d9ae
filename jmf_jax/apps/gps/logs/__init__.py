"""Read and write logs of position fixes, one format a file."""
