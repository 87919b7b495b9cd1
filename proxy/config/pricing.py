"""What a second of an upstream's sessions costs, in credits."""

import math
from decimal import Decimal, InvalidOperation
from typing import Annotated, Self

from pydantic import Field, PlainValidator, model_validator

from proxy.config.sections import KeyMistake, Section
from proxy.config.values import ModelName

HIGHEST_PRICE = 10_000  # It keeps sums of thousandths exact in Redis, whose numbers are doubles.
USUAL_FACTORS = {"fast": 2}


def _number(value: object) -> Decimal:
    try:
        number = Decimal(str(value))
        if 0 <= number <= HIGHEST_PRICE and number == round(number, 3):
            return number
    except InvalidOperation:
        pass
    raise ValueError(f"expected a number from 0 to {HIGHEST_PRICE}, with three decimals at most")


Number = Annotated[Decimal, PlainValidator(_number)]


class Pricing(Section):
    models: dict[ModelName, Number] = Field({})
    default: Number = Decimal(1)
    tiers: dict[ModelName, Number] = Field({})
    round_up_seconds: int | None = Field(None, ge=1, le=3600)

    @model_validator(mode="after")
    def _within_the_highest_price(self) -> Self:
        dearest = max([self.default, *self.models.values()])
        for tier, factor in self.tiers.items():
            if dearest * factor > HIGHEST_PRICE:
                raise KeyMistake(f"tiers.{tier}", f"makes a second cost over {HIGHEST_PRICE}")
        return self

    def rate(self, model: str | None, tier: str | None) -> int:
        """Thousandths of a credit a second, rounded up."""
        factor = self.tiers.get(tier or "", USUAL_FACTORS.get(tier or "", 1))
        return math.ceil(self.models.get(model or "", self.default) * factor * 1000)
