"""Error bars for the result of any model."""
