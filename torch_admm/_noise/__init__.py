"""The noise in the measurements."""
