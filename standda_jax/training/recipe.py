"""The settings of training, checked once."""

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal

from standda_jax.basics.checks import check_choice, whole_number
from standda_jax.network.scores import Error

Init = Literal["data", "random"]

# The default extractors. Past so many columns, the first flags fewer single wrong values.
NARROW, WIDE, MAX_NARROW = (128, 64), (256, 128), 48


@dataclass(frozen=True)
class Recipe:
    """See `StandDA` for each field. Hashable, so that equal recipes share compiled loops."""

    extractor_widths: tuple[int, ...]
    critic_widths: tuple[int, ...]
    autoencoder_widths: tuple[int, ...]
    extractor_steps: int
    critic_steps: int
    autoencoder_steps: int
    warmup_steps: int
    batch_size: int
    extractor_rate: float
    critic_rate: float
    autoencoder_rate: float
    gradient_penalty: float
    decoder_weight: float
    trim: float
    init: Init
    error: Error
    sort_columns: bool
    adapts: bool = True  # False for one table, which needs no critic
    optimisers: tuple[Any, ...] | None = None  # a user's own, in place of Adam

    @classmethod
    def from_params(cls, params: dict[str, Any], columns: int) -> "Recipe":
        """Return the recipe among an estimator's parameters, or an error that names the bad one."""
        check_choice("init", params["init"], Init)
        check_choice("error", params["error"], Error)
        values = {"init": params["init"], "error": params["error"]}
        values["sort_columns"] = bool(params["sort_columns"])
        if isinstance(widths := params["extractor_widths"], str) and widths == "auto":
            params = params | {"extractor_widths": NARROW if columns <= MAX_NARROW else WIDE}
        for field in fields(cls)[:-2]:
            name, value = field.name, params[field.name]
            if field.type is int:
                values[name] = whole_number(name, value, least=1 if name == "batch_size" else 0)
            elif field.type is float:
                values[name] = _non_negative(name, value)
            elif name not in values:
                values[name] = _widths(name, value)
        if not values["extractor_widths"]:
            raise ValueError("extractor_widths needs at least one entry: the number of features.")
        if values["trim"] > 0.5:
            raise ValueError(f"trim must be a share from 0 to 0.5, not {values['trim']!r}.")
        return cls(**values)

    @property
    def steps(self) -> int:
        """All steps that a progress bar is told of."""
        return self.extractor_steps + self.autoencoder_steps


def _non_negative(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, not {value!r}.")
    return float(value)


def _widths(name: str, value: Any) -> tuple[int, ...]:
    if isinstance(value, str) or not hasattr(value, "__len__"):
        raise ValueError(f"{name} must be a sequence of widths such as (64, 32), not {value!r}.")
    return tuple(whole_number(f"Each of {name}", width, least=1) for width in value)
