"""Reading back saved states. Whatever is damaged raises ValueError, with its place."""

import base64
import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError, ValidationInfo

from cbs.arrays import Vector

Number = Annotated[float, Field(strict=True)]
Count = Annotated[int, Field(strict=True, ge=0, le=2**62)]


class Saved(BaseModel):
    """The layout of a saved state."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def read(cls, state: object, **sizes: int) -> Self:
        """Check a state, given the size of each dimension that its arrays name."""
        try:
            return cls.model_validate(state, context=sizes)
        except ValidationError as error:
            problem = error.errors()[0]
            place = ".".join(map(str, problem["loc"])) or "a part"
            raise ValueError(f"{place}: {problem['msg'].removeprefix('Value error, ')}") from None


def packed(values: Vector) -> str:
    """Return a large array as Base64 of little-endian doubles: exact, quick and half the size."""
    return base64.b64encode(values.astype("<f8").tobytes()).decode()


def array(*dimensions: str, low: float, high: float) -> PlainValidator:
    """Annotate an array with entries from `low` to `high`, saved as nested lists or `packed`."""

    def read(value: Any, info: ValidationInfo) -> Vector:
        shape = tuple((info.context or {})[name] for name in dimensions)
        if isinstance(value, str):
            value = np.frombuffer(base64.b64decode(value, validate=True), "<f8").reshape(shape)
        values = np.array(value)
        if values.dtype.kind not in "if" or values.shape != shape:
            raise ValueError(f"expected numbers of shape {shape}")
        if not np.all((values >= low) & (values <= high)):
            raise ValueError(f"expected numbers from {low:g} to {high:g}")
        return values.astype(np.float64)

    return PlainValidator(read)


def check_like(value: object, fresh: object, name: str) -> None:
    """Check that a state has the keys and kinds of value of a fresh one, and is finite."""
    if isinstance(fresh, dict):
        if not isinstance(value, dict) or value.keys() != fresh.keys():
            raise ValueError(f"{name} does not have the keys {', '.join(fresh)}")
        for key in fresh:
            check_like(value[key], fresh[key], f"{name}.{key}")
    elif isinstance(fresh, list):
        if not isinstance(value, list):
            raise ValueError(f"{name} is not a list")
        # A fresh list may be empty, or hold None in place of a number.
        for entry in value:
            if isinstance(entry, list):
                check_like(entry, [], name)
            elif not (type(entry) is float and math.isfinite(entry)):
                check_like(entry, None if entry is None and None in fresh else 0.0, name)
    elif isinstance(fresh, int | float):
        kinds = int if isinstance(fresh, int) else int | float
        if not (isinstance(value, kinds) and math.isfinite(value)):
            raise ValueError(f"{name} holds something other than a finite number of its kind")
