"""The families that ship with afcec. They reach it through entry points, as any plugin's do."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
