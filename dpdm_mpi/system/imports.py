"""Keeps the parts of numpy that no solve uses out of a rank's start-up.

Importing scipy.linalg reads every name in numpy, which imports numpy's Fortran wrapper and its test tools.
That is a quarter of the time that the two libraries take to import, and over a hundred files.
"""

import sys
from importlib.util import LazyLoader, find_spec, module_from_spec

_UNUSED_PARTS = ("f2py", "testing")


def import_numpy() -> None:
    """Import numpy. Its unused parts are then loaded only if something reads one of their attributes."""
    import numpy

    for part in _UNUSED_PARTS:
        name = f"numpy.{part}"
        if name not in sys.modules and (spec := find_spec(name)) and spec.loader:
            spec.loader = LazyLoader(spec.loader)
            sys.modules[name] = module = module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, part, module)
