"""Several frames of one scene: taken apart, brought into register, and merged."""
