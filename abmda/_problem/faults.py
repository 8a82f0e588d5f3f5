"""Why a simulation may stop short."""

from enum import IntEnum


class Fault(IntEnum):
    NONE = 0
    INVALID = 1  # the probabilities of `tables.invalid[0]` were not valid
    NOT_FERMIONIC = 2
    TOO_MANY = 3
    CANNOT_FORCE = 4  # no agent could take the event that was to be forced
