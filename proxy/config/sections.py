"""What every section of the configuration shares: all its mistakes are reported at once."""

import difflib
import re
from collections.abc import Iterator
from typing import Any, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    ModelWrapValidatorHandler,
    ValidationError,
    model_validator,
)


class KeyMistake(ValueError):
    """A mistake that only a whole section can see, with the key below it to blame."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, hide_input_in_errors=True, allow_inf_nan=False)

    @classmethod
    def conflicts(cls, written: dict[str, Any]) -> Iterator[ValueError]:
        """Mistakes between keys, found in the text so that no other mistake can hide them."""
        yield from ()

    @model_validator(mode="wrap")
    @classmethod
    def _every_mistake(cls, data: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(data, dict):
            return validate(data)
        # A key whose lines are all commented out is null, and means the default.
        written = {k: v for k, v in data.items() if k in cls.model_fields and v is not None}
        unknown = [cls._unknown(key) for key in data if key not in cls.model_fields]
        errors: list[Any] = [
            {"type": "value_error", "loc": (), "input": None, "ctx": {"error": mistake}}
            for mistake in (*unknown, *cls.conflicts(written))
        ]
        try:
            section = validate(written)
            if not errors:
                return section
        except ValidationError as error:
            errors += error.errors()
        raise ValidationError.from_exception_data(cls.__name__, errors, hide_input=True)

    @classmethod
    def _unknown(cls, key: object) -> KeyMistake:
        # With its space missing, `api_key:secret` is all key.
        name, *rest = re.split(r"[:=\s]", str(key), maxsplit=1)
        if rest:
            return KeyMistake(name, "expected a colon and a space after it")
        close = difflib.get_close_matches(name.lower(), cls.model_fields, 1)
        return KeyMistake(
            name, f"unknown key; did you mean {close[0]}?" if close else "unknown key"
        )
