"""Choose instruments and moment conditions: 2SLS and GMM on every candidate set, on JAX."""

import lazy_loader

# The public names stand in __init__.pyi. They load on first use, so that the command line starts fast.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
