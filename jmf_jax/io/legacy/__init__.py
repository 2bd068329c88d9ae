"""What exists only so that earlier formats open and resume. Only `io` imports it."""
