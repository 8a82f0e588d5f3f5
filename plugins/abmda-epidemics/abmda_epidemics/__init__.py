"""Epidemic models for abmda."""

from collections.abc import Callable

from abmda import hookimpl
from abmda_epidemics.individual import IndividualEpidemic
from abmda_epidemics.renewal import Renewal
from abmda_epidemics.seir import PatchSEIR
from abmda_epidemics.sir import SIR
from abmda_epidemics.town import Town

__all__ = ["SIR", "IndividualEpidemic", "PatchSEIR", "Renewal", "Town"]


@hookimpl
def register_models(register: Callable[..., None]) -> None:
    register("sir", SIR)
    register("patch-seir", PatchSEIR)
    register("individual-epidemic", IndividualEpidemic)
    register("town", Town)
    register("renewal", Renewal)
