"""A covering design: every pair of features that can meet does so in each block of seeds."""

import functools
import itertools

import numpy as np

from tests.studies.features import DETAILS, EXCLUDED, FACTORS

BLOCK = 1000
_FEATURES = [(factor, level) for factor, levels in FACTORS.items() for level in levels]
_WEIGHTS = np.array([weight for levels in FACTORS.values() for weight in levels.values()], float)
_LEVELS = [np.flatnonzero([each[0] == factor for each in _FEATURES]) for factor in FACTORS]


def features_of(seed):
    return dict(_FEATURES[i] for i in _block(seed // BLOCK)[seed % BLOCK])


def pairs_of(features):
    return set(map(frozenset, itertools.combinations(features.items(), 2)))


def wanted_pairs():
    return {frozenset([_FEATURES[i], _FEATURES[j]]) for i, j in np.argwhere(_wanted())}


@functools.cache
def _allowed():
    """[feature, feature]: whether one study can have both."""
    allowed = np.array(
        [
            [a == b if a[0] == b[0] else frozenset([a, b]) not in EXCLUDED for b in _FEATURES]
            for a in _FEATURES
        ]
    )
    # Two features also cannot meet if together they leave some other factor no level.
    while True:
        before = allowed.sum()
        for levels in _LEVELS:
            allowed &= allowed[:, levels] @ allowed[levels]
        if allowed.sum() == before:
            return allowed


def _wanted():
    def is_paired(a, b):
        if a in DETAILS or b in DETAILS:
            return DETAILS.get(a) == b or DETAILS.get(b) == a
        return a != b

    return _allowed() & np.array([[is_paired(a, b) for b, _ in _FEATURES] for a, _ in _FEATURES])


@functools.cache
def _block(number):
    """Each row starts from a pair that has not met, while there is one. They are then shuffled."""
    rng, unmet, rows = np.random.default_rng(number), _wanted(), []
    while len(rows) < BLOCK:
        waiting = np.flatnonzero(unmet)
        start = divmod(int(rng.choice(waiting)), len(unmet)) if len(waiting) else ()
        if row := _complete(start, unmet, rng):
            unmet[np.ix_(row, row)] = False
            rows.append(row)
    return [rows[i] for i in rng.permutation(BLOCK)]


def _complete(start, unmet, rng):
    """Takes the level of each factor that makes the most new pairs, and breaks ties by weight."""
    is_open, gain = _allowed()[list(start)].all(axis=0), unmet[list(start)].sum(axis=0)
    # The least of exponential clocks is a draw by their rates.
    tie_break, row = 1 / (1 + rng.exponential(1 / _WEIGHTS)), []
    for factor in rng.permutation(len(_LEVELS)):
        levels = _LEVELS[factor][is_open[_LEVELS[factor]]]
        if not len(levels):
            return None
        chosen = int(levels[np.argmax(gain[levels] + tie_break[levels])])
        is_open, gain = is_open & _allowed()[chosen], gain + unmet[chosen]
        row.append(chosen)
    return sorted(row)
