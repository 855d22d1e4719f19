"""ADMM for linear inverse problems as a PyTorch layer, with no regularisation weight to tune."""

import lazy_loader as _lazy

from ._common import migrations as _migrations

__version__ = "1.2.0"

# The exports are listed in `__init__.pyi`. Each loads on first use, so that `torch-admm --help`
# does not wait for torch.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)

_migrations.register_moved_modules()
