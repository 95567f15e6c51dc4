"""Marking hot loops as kernels, which numba compiles on first use."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numba

from .cache import cache_folder, digest_of_sources

OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}


def compiled[F: Callable[..., Any]](function: F) -> F:
    """`numba.njit` with a disk cache, which any change to the numerics makes stale."""
    folder = cache_folder() / "kernels" / digest_of_sources(Path(__file__).parents[1])[:16]
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return cast(F, numba.njit(cache=True, **OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = previous
