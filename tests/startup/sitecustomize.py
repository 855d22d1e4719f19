"""Runs in each Python that a test starts. Half of such a short life would go to finding cycles."""

import atexit
import gc

gc.set_threshold(1_000_000)
atexit.register(gc.freeze)
