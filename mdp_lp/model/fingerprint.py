"""A short text that two models share only if they are the same model."""

from __future__ import annotations

import hashlib
import json
import uuid
from typing import Any

from mdp_lp.kinds.table.transitions import Transitions
from mdp_lp.model.validation import Section

# A function's behaviour cannot be compared, so it equals only itself, in this process.
_THIS_PROCESS = uuid.uuid4().hex


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=_spelt_out).encode()).hexdigest()


def _spelt_out(value: Any) -> Any:
    if isinstance(value, Section):
        return {key: getattr(value, key) for key in type(value).model_fields}
    if isinstance(value, Transitions):
        return value.digest
    return [_THIS_PROCESS, id(value)] if callable(value) else repr(value)
