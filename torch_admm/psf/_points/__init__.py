"""The PSF that stars or beads show."""
