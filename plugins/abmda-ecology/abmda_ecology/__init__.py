"""Population models for abmda."""

from collections.abc import Callable

from abmda import hookimpl
from abmda_ecology.occupancy import SpatialOccupancy
from abmda_ecology.population import OpenPopulation
from abmda_ecology.recapture import MultistateRecapture, capture_tables
from abmda_ecology.stages import IntegratedPopulation, StageStructured

__all__ = [
    "IntegratedPopulation",
    "MultistateRecapture",
    "OpenPopulation",
    "SpatialOccupancy",
    "StageStructured",
    "capture_tables",
]


@hookimpl
def register_models(register: Callable[..., None]) -> None:
    register("open-population", OpenPopulation)
    register("spatial-occupancy", SpatialOccupancy)
    register("multistate-recapture", MultistateRecapture)
    register("stage-structured", StageStructured)
    register("integrated-population", IntegratedPopulation)
