"""Activations and normalisation on a `Signal`, under names that no framework owns."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from standda_jax.importers.signal import NO_BOUND, Signal, Unsupported, is_recorded
from standda_jax.importers.steps import Function

SELU_ALPHA, SELU_SCALE = 1.6732632423543772, 1.0507009873554805


def relu(signal: Signal) -> Signal:
    """Return `max(x, 0)`."""
    return clip(signal, 0.0)


def leaky_relu(signal: Signal, slope: Any) -> Signal:
    """Apply a leaky ReLU with one slope, or a PReLU with one for each unit."""
    slopes = signal.per_unit(slope)
    return signal.curved(lambda x: np.where(x > 0, x, slopes * x), 0.0)


def clip(signal: Signal, low: Any = None, high: Any = None) -> Signal:
    """ReLU6, hard tanh and the like."""
    least = -np.inf if low is None else signal.number(low)
    most = np.inf if high is None else signal.number(high)
    least, most = -np.inf if least < -NO_BOUND else least, np.inf if most > NO_BOUND else most
    kinks = sorted({end for end in (least, most) if np.isfinite(end)})
    return signal.curved(lambda x: np.clip(x, least, most), *kinks) if kinks else signal


def hard_sigmoid(signal: Signal, slope: float = 1 / 6, offset: float = 0.5) -> Signal:
    """Return `slope * x + offset`, kept between 0 and 1."""
    return clip(signal.scaled(slope, offset), 0.0, 1.0)


def absolute(signal: Signal) -> Signal:
    """Return `|x|`."""
    return signal.curved(np.abs, 0.0)


def elu(signal: Signal, alpha: float = 1.0, scale: float = 1.0, stretch: float = 1.0) -> Signal:
    """ELU, and with its other arguments SELU and CELU."""

    def function(x: np.ndarray) -> np.ndarray:
        return scale * np.where(x > 0, x, alpha * np.expm1(stretch * np.minimum(x, 0)))

    return signal.curved(function, 0.0, smooth="ELU")


def gelu(signal: Signal, by_tanh: bool) -> Signal:
    """Exact, or in the form that uses tanh."""

    def function(x: np.ndarray) -> np.ndarray:
        if by_tanh:
            return x * (1 + np.tanh(np.sqrt(2 / np.pi) * (x + 0.044715 * x**3))) / 2
        return x * special.ndtr(x)

    return signal.curved(function, smooth="GELU")


def softplus(signal: Signal, sharpness: float = 1.0) -> Signal:
    """Return `log(1 + exp(sharpness * x)) / sharpness`."""
    return signal.curved(lambda x: np.logaddexp(0, sharpness * x) / sharpness, smooth="softplus")


def power(signal: Any, exponent: Any) -> Signal:
    """Return `x ** exponent`, as GELU has it when it is written out."""
    if is_recorded(exponent) or not isinstance(signal, Signal):
        raise Unsupported("a power")
    number = signal.number(exponent)
    return signal.curved(lambda x: x**number, smooth="power")


def _smooth(name: str, function: Function) -> Callable[[Signal], Signal]:
    return lambda signal: signal.curved(function, smooth=name)


tanh = _smooth("tanh", np.tanh)
sigmoid = _smooth("sigmoid", special.expit)
silu = _smooth("SiLU", lambda x: x * special.expit(x))
erf = _smooth("erf", special.erf)
erfc = _smooth("erfc", special.erfc)
expm1 = _smooth("expm1", np.expm1)


def batch_norm(
    signal: Signal, mean: Any, variance: Any, gain: Any, offset: Any, epsilon: float, axis: int = 1
) -> Signal:
    """Normalise with stored statistics, which run along `axis`. Axis 0 is the rows'."""
    shape = [1] * (len(signal.shape) + 1)
    shape[axis] = -1

    def along(values: Any, default: float = 0.0) -> np.ndarray:
        return np.asarray(default if values is None else values, np.float64).reshape(shape)

    scale = along(gain, 1.0) / np.sqrt(along(variance) + epsilon)
    return signal.scaled(scale, along(offset) - scale * along(mean))
