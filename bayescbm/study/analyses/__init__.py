"""Each kind's own words and figures. Only the one in use is imported, as it loads kernels."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
