"""A power transformation of each coordinate (Yeo and Johnson, 2000), fitted to draws.

With z = (x - mean) / sd, and q = power for z ≥ 0 or 2 - power below it, x is *straightened* to

    mean + sd sign(z) ((1 + |z|)^q - 1) / q,    whose derivative is (1 + |z|)^(q - 1).

The powers are chosen together, which also straightens a ridge along which two parameters rise, as
a kernel's height and its decay do.
"""

import math
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats, kernel

_POWERS = np.linspace(0.1, 1.9, 19)  # 1 changes nothing. Beyond 0 and 2 a tail would be cut off
_CAUTION = 3.0  # the log likelihood that a power of 0 or 2 must gain
_ROUNDS = 2


class Skew(NamedTuple):
    mean: Floats
    sd: Floats
    power: Floats

    @classmethod
    def of_draws(cls, points: Floats) -> "Skew":
        """By maximum likelihood under a Gaussian, but with less skew than few points suggest."""
        (count, size), mean, sd = points.shape, points.mean(axis=0), points.std(axis=0)
        z, power = (points - mean) / sd, np.ones(size)
        straight, stretch = z.copy(), (np.sign(z) * np.log1p(abs(z))).sum(axis=0)
        for i in [*range(size)] * _ROUNDS:
            options = _powered(z[:, i, None], _POWERS)
            others = np.column_stack([np.ones(count), np.delete(straight, i, axis=1)])
            left = options - others @ np.linalg.lstsq(others, options)[0]
            fit = (_POWERS - 1) * stretch[i] - count * np.log(left.std(axis=0) + 1e-12)
            best = np.argmax(fit - _CAUTION * (_POWERS - 1) ** 2)
            power[i], straight[:, i] = _POWERS[best], options[:, best]
        return cls(mean, sd, power)

    def straightened(self, points: Floats) -> Floats:
        return self.mean + self.sd * _powered((points - self.mean) / self.sd, self.power)

    def log_jacobian(self, points: Floats) -> Floats:
        """Of `straightened`."""
        z = (points - self.mean) / self.sd
        return (np.sign(z) * (self.power - 1) * np.log1p(abs(z))).sum(axis=-1)


@kernel
def unstraighten(mean: Floats, sd: Floats, powers: Floats, point: Floats) -> float:
    """Undo `Skew.straightened` in place. Returns the log Jacobian of doing so."""
    log_jacobian = 0.0
    for i in range(len(point)):
        straight = (point[i] - mean[i]) / sd[i]
        power = powers[i] if straight >= 0 else 2 - powers[i]
        logarithm = math.log1p(power * abs(straight)) / power
        point[i] = mean[i] + sd[i] * math.copysign(math.expm1(logarithm), straight)
        log_jacobian += (1 - power) * logarithm
    return log_jacobian


def _powered(z: Floats, power: Floats) -> Floats:
    own = np.where(z >= 0, power, 2 - power)
    return np.sign(z) * np.expm1(own * np.log1p(abs(z))) / own
