"""Numba. Only the modules of compiled loops import this, and only large models import those."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """A product and a sum may be fused. Sums keep their order, and infinities their meaning."""
    return _compiled(function, {"contract"})


def compiled_sum(function: _Function) -> _Function:
    """For a sum whose terms may come in any order, which lets it be vectorised."""
    return _compiled(function, {"contract", "reassoc"})


def _compiled(function: _Function, freedoms: set[str]) -> _Function:
    """Compile on first use, and keep the result beside the source or in the user's cache."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": freedoms}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither can be written to
        return cast(_Function, numba.njit(**options)(function))


def thread_count() -> int:
    """One for each core, unless NUMBA_NUM_THREADS gives fewer."""
    return int(cast(Any, numba.config).NUMBA_NUM_THREADS)
