"""What every kind of model shares."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Self

from pydantic import ValidationError

from mdp_lp.errors import Fault, InputError, Notice
from mdp_lp.model.changes import changed
from mdp_lp.model.constraint import Constraint, Vocabulary, constraint_faults
from mdp_lp.model.fields import Discount, Horizon
from mdp_lp.model.validation import Given, Section, faults_of, plain


class Model(Section):
    """A frozen, validated model. Its keyword arguments are the keys of its model file."""

    kind: str
    horizon: Horizon
    discount: Discount = 1.0
    constraints: dict[str, Constraint] = {}  # noqa: RUF012

    def __init__(self, /, **keys: Any) -> None:
        data = plain(keys)
        faults: list[Fault] = []
        wrong: list[tuple[Any, ...]] = []
        try:
            super().__init__(**data)
        except ValidationError as error:
            faults += faults_of(error, type(self))
            wrong += [item["loc"] for item in error.errors()]
        given = Given(data, wrong)
        faults += self._faults(given)
        if not wrong:
            faults += self._part_faults()
        if given("constraints") and (vocabulary := self._vocabulary(given, sound=not faults)):
            faults += constraint_faults(given, vocabulary)
        if faults:
            raise InputError(faults)
        for notice in self.notices:
            warnings.warn(notice, Notice, stacklevel=2)

    @classmethod
    def _faults(cls, given: Given) -> Iterator[Fault]:
        """Yield what is wrong between keys that are each right on their own."""
        raise NotImplementedError

    def _part_faults(self) -> tuple[Fault, ...]:
        """Return what is wrong with the models that this one holds."""
        return ()

    def _vocabulary(self, given: Given, sound: bool) -> Vocabulary | None:
        """Return what constraints may name. Attributes can be read only if it is `sound`."""
        raise NotImplementedError

    @property
    def notices(self) -> list[str]:
        """The small repairs that the input needed."""
        raise NotImplementedError

    @property
    def periods(self) -> int | None:
        """The number of periods, or None for an infinite horizon."""
        return self.horizon if isinstance(self.horizon, int) else None

    def with_changes(self, changes: Mapping[str, Any]) -> Self:
        """Return a copy with dotted keys replaced, as `--set` does. None removes a key."""
        return type(self)(**changed(plain(self), changes))

    def _repr_html_(self) -> str:
        from mdp_lp.display.page import model_html  # the display layer lies above this one

        return model_html(self)


def vocabulary_of(model: Model) -> Vocabulary:
    vocabulary = model._vocabulary(Given(plain(model), []), sound=True)
    assert vocabulary is not None
    return vocabulary
