"""Models of people and devices on the move, for abmda."""

from collections.abc import Callable

from abmda import hookimpl
from abmda_tracking.phones import Phones
from abmda_tracking.sports_hall import SportsHall


@hookimpl
def register_models(register: Callable[..., None]) -> None:
    register("phones", Phones)
    register("sports-hall", SportsHall)
