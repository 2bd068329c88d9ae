"""What is done with any filter: run, start, smooth, forecast, score."""
