"""The keys of a Lur'e file. Importing this module loads pydantic."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from ..models.lure import Lure
from .schema import Label, Numbers, Schema, numbers, validate

_Slopes = Annotated[Any, PlainValidator(lambda value: np.squeeze(numbers(value)))]  # MATLAB has only matrices


class LureFile(Schema):
    A: Numbers
    B: Numbers
    C: Numbers
    H: Numbers
    sector: _Slopes
    sector_low: _Slopes = 0.0
    nonlinearity: Annotated[Any, PlainValidator(lambda value: np.array(value, object).ravel().tolist())] = (
        None
    )
    x0: Numbers = None
    name: Label = ""
    time_unit: Label = ""
    source: Label = ""
    note: Label = ""
    controllers: dict[str, Any] | None = None


def build_lure(data: Any) -> Lure:
    """The system that the keys of a Lur'e file describe."""
    return Lure(**{key: value for key, value in validate(LureFile, data) if key != "controllers"})
