"""Importing packages that come with an extra."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the package {module.partition('.')[0]}. "
            f"Install it from a checkout of afcec with: pip install '.[{extra}]'"
        ) from error
