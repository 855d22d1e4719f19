"""What a caller or a stopping rule needs of a run. The less it is, the less a step has to do."""

from enum import IntEnum


class Wanted(IntEnum):
    """Each includes those before it."""

    # No norm is taken, and the last y-update is left out.
    X = 0
    # Also ‖Ax − b‖ after the last step.
    LAST_MISFIT = 1
    # Also ‖Ax − b‖ and ‖Wx − y‖ after every step.
    RESIDUALS = 2
    # Also y, z and λ themselves, their changes, and a record of every step.
    EVERYTHING = 3
