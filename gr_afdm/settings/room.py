"""What a room is made of: walls, floor and ceiling, furniture and people."""

import math
from itertools import pairwise
from typing import Annotated

from pydantic import Field, model_validator

from gr_afdm.settings import limits
from gr_afdm.settings.paths import CrossSection
from gr_afdm.settings.route import Route, Waypoints, check_waypoints, route_through
from gr_afdm.settings.sections import Height, Metres
from gr_afdm.settings.tables import Real, Table

Point = tuple[Metres, Metres]
Loss = Annotated[Real, Field(ge=0, le=200)]

# Fresnel's (√ε − 1) / (√ε + 1) at normal incidence is -9 dB for ε = 4.4, about that of brick.
LOSS_DB = 9.0
SHORTEST_M = 0.01  # of a wall; anything less is taken for a mistake
TORSO_HEIGHT_M = 1.2  # the chest of an adult
TORSO_SHARE = 0.5  # of a person's cross-section: a choice, near its share of the body's mass


class Segment(Table):
    from_m: Point
    to_m: Point

    @model_validator(mode="after")
    def _has_length(self) -> "Segment":
        if math.dist(self.from_m, self.to_m) < SHORTEST_M:
            raise ValueError("has from_m and to_m in one place. Give its two ends")
        return self


class Wall(Segment):
    """A vertical reflector between two points, higher than all else."""

    loss_db: Loss = LOSS_DB
    through_db: Loss | None = None  # of what passes through it; by default, that of concrete


class Room(Table):
    """Four walls along the axes, a floor and a ceiling, each only if given. The floor is at 0."""

    corners_m: tuple[Point, Point] | None = None  # two opposite ones
    wall_loss_db: Loss = LOSS_DB
    floor_loss_db: Loss | None = None
    ceiling_m: Height | None = None
    ceiling_loss_db: Loss = LOSS_DB
    array_height_m: Height = 1.2

    @model_validator(mode="after")
    def _consistent(self) -> "Room":
        for loss, place in (("wall_loss_db", "corners_m"), ("ceiling_loss_db", "ceiling_m")):
            if getattr(self, loss) != LOSS_DB and getattr(self, place) is None:
                raise ValueError(f"has {loss} but no {place}. Give that too")
        if self.corners_m and any(
            abs(a - b) < SHORTEST_M for a, b in zip(*self.corners_m, strict=True)
        ):
            raise ValueError("has corners_m that enclose nothing. Give two opposite corners")
        if self.ceiling_m is not None and self.ceiling_m <= self.array_height_m:
            raise ValueError(f"has ceiling_m under the arrays, at {self.array_height_m:g} m")
        return self

    @property
    def walls(self) -> list[Wall]:
        if self.corners_m is None:
            return []
        (x1, y1), (x2, y2) = self.corners_m
        around = [(x1, y1), (x2, y1), (x2, y2), (x1, y2), (x1, y1)]
        return [Wall(from_m=a, to_m=b, loss_db=self.wall_loss_db) for a, b in pairwise(around)]


class Furniture(Table):
    """A point scatterer that stands still."""

    position_m: Point
    rcs_m2: CrossSection = 1.0
    height_m: Height = 0.8


class Person(Table):
    """A walker who is at each waypoint (time, x, y) on time."""

    waypoints: Waypoints
    loop: bool = False
    rcs_m2: CrossSection = 1.0  # of the whole body
    shadow_db: Real = Field(10.0, ge=0, le=40)  # the direct path's loss while standing in it

    @model_validator(mode="after")
    def _can_be_walked(self) -> "Person":
        rows = self.waypoints
        check_waypoints(rows, 1, limits.PERSON_MPS)
        if self.loop and (len(rows) < 2 or rows[0][1:] != rows[-1][1:]):
            raise ValueError("has loop = true, so its waypoints must end where they began")
        return self

    @property
    def route(self) -> Route:
        return route_through(self.waypoints, self.loop)
