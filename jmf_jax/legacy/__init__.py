"""What exists only so that formats 1 and 2 open and resume. Only `io` imports it."""
