"""Simulators whose answers are known."""

import numpy as np
from numba import njit

import abmda

DECAY, NOISE = 0.8, 0.7
READINGS = np.array([-1.1, -0.4, -1.9, -2.6, -1.2, 0.3, 0.9, -0.2])  # at t = 1 to 8


class Drift(abmda.Simulator):
    """x' = DECAY x + push + a standard normal, which comes from the state's own generator."""

    axes = {"what": ("x",)}
    parameters = {"push": -0.3}

    def start(self, p, rng):
        return {"x": rng.normal(), "rng": np.random.default_rng(rng.integers(2**32))}

    def step(self, state, t, p, rng):
        state["x"] = DECAY * state["x"] + p.push + state["rng"].normal()
        return state

    def measure(self, state):
        return [state["x"]]


class CompiledDrift(abmda.Simulator):
    axes, parameters = Drift.axes, Drift.parameters

    @staticmethod
    @njit
    def start(p, rng):
        return np.full(1, rng.normal()), np.zeros(1)

    @staticmethod
    @njit
    def step(state, t, p, rng):
        # Half the variance is from numba's global stream.
        state[1][0] = (rng.normal() + np.random.normal()) / np.sqrt(2)
        state[0][0] = DECAY * state[0][0] + p.push + state[1][0]
        return state

    @staticmethod
    @njit
    def measure(state):
        return state[0]


def drift_study(model, **options):
    rows = {"t": np.arange(1, len(READINGS) + 1), "value": READINGS}
    observe = [abmda.Observe("gaussian", rows, sd=NOISE)]
    statistics = {"last": {"t": len(READINGS)}, "second": {"t": 2}}
    return abmda.Study(model, len(READINGS), observe=observe, statistics=statistics, **options)


def kalman(push=-0.3, push_sd=0.0):
    """Of (x, push): the filtered means and covariances from t = 1, and the log evidence."""
    mean, covariance = np.array([0.0, push]), np.diag([1.0, push_sd**2])
    move, found, evidence = np.array([[DECAY, 1], [0, 1]]), [], 0.0
    for y in READINGS:
        mean, covariance = move @ mean, move @ covariance @ move.T + np.diag([1.0, 0])
        variance = covariance[0, 0] + NOISE**2
        evidence -= ((y - mean[0]) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
        gain = covariance[0] / variance
        mean, covariance = mean + gain * (y - mean[0]), covariance - np.outer(gain, gain) * variance
        found.append((mean, covariance))
    return *map(np.array, zip(*found, strict=True)), evidence
