"""Loads a user's function or class, given as MODULE:NAME."""

import importlib
import os
import sys
from pathlib import Path
from typing import Any

from dpdm_mpi.errors import InputError


def load_object(reference: str) -> Any:
    """Import MODULE:NAME. MODULE may be installed, be in the working directory, or be a .py file's path."""
    module_name, _, attribute = reference.rpartition(":")
    folder = os.getcwd()  # `python -m` searches this folder, but the `dpdm` script would not.
    if module_name.endswith(".py"):
        path = Path(module_name)
        if not path.is_file():
            raise InputError(f"cannot load {reference}: there is no file {path}")
        folder, module_name = str(path.resolve().parent), path.stem
    if not module_name.startswith("dpdm_mpi.") and folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(f"cannot load {reference}: {type(error).__name__}: {error}") from error
    if not hasattr(module, attribute):
        raise InputError(f"cannot load {reference}: {module_name} has no {attribute!r}")
    return getattr(module, attribute)
