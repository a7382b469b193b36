"""Latitude and longitude in; position, speed and course out.

A fix is a point in space on the WGS 84 ellipsoid, and the filter follows that point at a constant velocity along three
axes that are fixed to the Earth. No map is involved, so the poles, the date line and a long trip are no special cases,
and nothing but the filter has to be saved.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from streamkf.core.arrays import Array
from streamkf.core.traits import Traits
from streamkf.errors import InputError
from streamkf.model import Model

OUTPUTS = "lat", "lon", "speed", "course"
RADIUS, FLATTENING = 6_378_137.0, 1 / 298.257223563
DECIMALS = 12  # of a degree: more would only show the arithmetic
_POLAR = (1 - FLATTENING) ** 2  # the square of the polar radius over the equatorial
# An axis that points straight up reads next to nothing. Those of the Earth do so at the poles and at 0° N 0° E, where
# tracks are tested. These do so only at six arbitrary places.
_AXES = np.array([[2.0, 3.0, 6.0], [3.0, -6.0, 2.0], [6.0, 2.0, -3.0]]) / 7


def model(dt: float) -> Model:
    """Return the model of a point in space. The states are its three coordinates, and then their rates."""
    F, names = np.eye(6, k=3), [f"{kind}_{axis}" for kind in ("place", "motion") for axis in range(3)]
    moving = Model.from_continuous(F, np.eye(3, 6), dt, states=names)
    return moving._changed(traits=replace(Traits.of(F, G=np.eye(6)[:, 3:]), correlated=True, gps=True))


def fault(fixes: Array) -> tuple[int, str] | None:
    """Return the first row that is no place on Earth, and why."""
    for row, column in np.argwhere(np.abs(fixes) > (90, 360))[:1]:
        name, most = ("longitude", 360) if column else ("latitude", 90)
        return int(row), f"a {name} must be from -{most} to {most} degrees, got {fixes[row, column]:.12g}"
    return None


def readings(fixes: Array) -> Array:
    """Return (N, 3) metres for (N, 2) degrees. Half a fix is none, and so is the 0, 0 of a receiver without one."""
    if wrong := fault(fixes):
        raise InputError(wrong[1])
    absent = np.isnan(fixes).any(axis=1, keepdims=True) | ~fixes.any(axis=1, keepdims=True)
    lat, lon = np.radians(np.where(absent, np.nan, fixes)).T
    across = RADIUS / np.sqrt(1 - (1 - _POLAR) * np.sin(lat) ** 2)
    point = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), _POLAR * np.sin(lat)], axis=1)
    return _turned(across[:, None] * point)


def accuracy(stated: Array | None) -> Array | None:
    """Return one accuracy for each axis, from (N, 2) metres. Those of latitude and longitude are pooled."""
    if stated is None:
        return None
    worse, better = np.fmax.reduce(stated, axis=1), np.fmin.reduce(stated, axis=1)
    return np.repeat(np.where(better > 0, better / 2 + worse / 2, better)[:, None], 3, axis=1)


def degrees(points: Array) -> Array:
    """Return the latitude and longitude, (N, 2), at which the ellipsoid lies under points near it."""
    x, y, z = _turned(points).T
    angles: Array = np.degrees(np.column_stack([np.arctan2(z, _POLAR * np.hypot(x, y)), np.arctan2(y, x)]))
    return angles.round(DECIMALS)


def directions(fixes: Array) -> tuple[Array, Array]:
    """Return north and east at each place, as unit vectors along the filter's axes."""
    lat, lon = np.radians(fixes).T
    north = np.stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)], axis=1)
    return _turned(north), _turned(np.stack([-np.sin(lon), np.cos(lon), 0 * lon], axis=1))


def track(state: Array, std: Array | None) -> tuple[Array, Array | None]:
    """Return `OUTPUTS`, (N, 4), and their standard deviations in the same units. What does not move has no course."""
    fixes, velocity = degrees(state[:, :3]), state[:, 3:]
    north, east = directions(fixes)
    northward, eastward = (velocity * north).sum(axis=1), (velocity * east).sum(axis=1)
    speed = np.hypot(northward, eastward)
    course = np.where(speed > 0, (np.degrees(np.arctan2(eastward, northward)) + 360) % 360, np.nan)
    outputs = np.column_stack([fixes, speed, course])
    if std is None:
        return outputs, None
    with np.errstate(divide="ignore", invalid="ignore"):
        motion = _along_the_ground(std[:, 3:])
        turn = np.where(speed > 0, np.degrees(np.minimum(motion / speed, np.pi)), np.nan)
    return outputs, np.column_stack([deviations(fixes, std[:, :3]), motion, turn])


def deviations(fixes: Array, std: Array) -> Array:
    """Return the standard deviations of latitude and longitude, for those along the filter's axes."""
    radii = RADIUS * np.cos(np.radians(fixes[:, :1]) * [0, 1])
    return np.asarray(np.minimum(np.degrees(_along_the_ground(std)[:, None] / radii), 180))


def _along_the_ground(std: Array) -> Array:
    """An error along the ground is taken as alike in both directions, so three axes show its variance twice."""
    return np.asarray(np.sqrt((std**2).sum(axis=1) / 2))


def innovations(fixes: Array, predicted: Array, innovation: Array) -> Array:
    """Return each fix less its prediction, in degrees."""
    return np.where(np.isnan(innovation[:, :2]), np.nan, (fixes - degrees(predicted[:, :3]) + 180) % 360 - 180)


def _turned(vectors: Any) -> Array:
    """Go from the Earth's axes to the filter's, or back. A matrix product's rounding may depend on the rows' number."""
    return np.asarray(sum(vectors[:, [k]] * _AXES[k] for k in range(3)))
