"""Compare the native estimators with R on your own data, and carry data to limma and back."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
