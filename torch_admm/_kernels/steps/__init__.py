"""The iteration, with a kernel standing in for each half of its step."""
