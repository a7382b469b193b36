"""Seasonal signals, several sensors of one thing, and positions on the Earth."""

import numpy as np
import pytest
from geographiclib.geodesic import Geodesic
from numpy.testing import assert_allclose

from streamkf import AdaptiveFilter, InputError, Model, gps


def noise(*size):
    return np.random.default_rng(0).normal(size=size)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize(
    ("samples", "dt", "harmonics", "periods"),
    [(7, 86_400, 3, 100), (40.5, 1e-4, 5, 30), (365.25, 86_400, 3, 8), (1440, 60, 8, 5), (20_000, 1, 3, 4)],
)
def test_a_cycle_is_parted_from_its_level_and_foretold(samples, dt, harmonics, periods):
    phase = np.arange(int(samples * (periods + 1))) / samples
    cycle, level = 5 * np.sin(2 * np.pi * phase + 1) + 2 * np.cos(6 * np.pi * phase), 20 + 0.3 * phase
    seen, f = phase < periods, AdaptiveFilter(Model.seasonal(samples * dt, dt, harmonics))
    state = f.run((level + cycle + 0.5 * noise(len(phase)))[seen]).state
    last = slice(-int(samples), None)
    assert rms((state[:, 2] - cycle[seen])[last]) < 0.4
    assert rms((state[:, 0] + state[:, 2] - (level + cycle)[seen])[last]) < 0.25
    assert rms(f.forecast(int(samples) // 2).mean[:, 0] - (level + cycle)[~seen][: int(samples) // 2]) < 1


@pytest.mark.parametrize("dt", [1e-3, 1, 3600])
def test_the_longest_cycle_has_a_stable_gain(dt):
    assert AdaptiveFilter(Model.seasonal(1e6 * dt, dt, 6)).spectral_radius < 1


def test_a_seasonal_model_repeats_itself_and_drops_what_it_cannot_see():
    model = Model.seasonal(12, 1, 4)
    assert_allclose(np.linalg.matrix_power(model.A, 12), np.eye(10) + np.outer(*np.eye(10)[:2]), atol=1e-12)
    assert Model.seasonal(4, 1).states == ("level", "trend", "cycle", "sin1")
    for arguments, message in [
        ((2, 1), "over 2"),
        ((1e9, 1), "at most"),
        ((1000, 1, 25), "harmonics"),
        ((9, 1, 0), "harm"),
    ]:
        with pytest.raises(InputError, match=message):
            Model.seasonal(*arguments)


@pytest.mark.parametrize("base", [Model.random_walk(2), Model.constant_velocity(1, 2), Model(np.eye(2), np.eye(2))])
def test_each_further_sensor_gets_an_offset(base):
    x, offsets = 20 + np.sin(np.arange(2000)[:, None] / [200, 300]), np.array([0, 0, 1.5, -2, 0.5, 3])
    model = base.with_sensors(3)
    state = AdaptiveFilter(model).run(np.tile(x, 3) + offsets + 0.3 * noise(2000, 6)).state[1000:]
    assert_allclose(state[:, -4:].mean(axis=0), offsets[2:], atol=0.1)
    assert rms(state @ model.H[:2].T - x[1000:]) < 0.12
    assert base.with_sensors(1) is base


def trip(lat, lon, course, speed, seconds):
    """Return the true latitude, longitude and course along a geodesic, and fixes 3 m off in each direction."""
    line, errors = Geodesic.WGS84.Line(lat, lon, course), 3 * noise(len(seconds), 2)
    truth = np.array([[p["lat2"], p["lon2"], p["azi2"]] for p in map(line.Position, speed * seconds)])
    off = zip(truth, np.degrees(np.arctan2(*errors.T)), np.hypot(*errors.T), strict=True)
    fixes = [Geodesic.WGS84.Direct(*place[:2], bearing, metres) for place, bearing, metres in off]
    return truth, np.array([[p["lat2"], p["lon2"]] for p in fixes])


@pytest.mark.parametrize(
    ("lat", "lon", "course", "speed", "dt", "allowed"),
    [
        (48, 11, 75, 10, 1, 2),
        (-0.02, -0.02, 45, 10, 1, 2),
        (-17, 179.97, 95, 10, 1, 2),
        (89.96, 30, 1, 10, 1, 2),
        (-89.96, -100, 179, 10, 1, 2),
        (50, 8, 320, 250, 60, 5),  # 12,000 km, in which the Earth curves more between fixes than they err
    ],
)
def test_position_speed_and_course_are_right_anywhere(lat, lon, course, speed, dt, allowed):
    truth, fixes = trip(lat, lon, course, speed, dt * np.arange(800.0))
    found = gps.track(AdaptiveFilter(gps.model(dt)).run(gps.readings(fixes)).state, None)[0][200:]
    metres = [Geodesic.WGS84.Inverse(*a[:2], *b[:2])["s12"] for a, b in zip(found, truth[200:], strict=True)]
    assert rms(metres) < allowed
    assert rms(found[:, 2] - speed) < 0.1
    assert np.median(np.abs((found[:, 3] - truth[200:, 2] + 180) % 360 - 180)) < 0.5
    assert ((np.abs(found[:, 1]) <= 180) & (found[:, 3] >= 0) & (found[:, 3] < 360)).all()


def test_error_bars_are_in_the_outputs_own_units():
    """A cloud of states that errs along the ground has the spread that its three axes' deviations imply."""
    place = np.array([[60.0, 25.0]])
    ground = np.vstack(gps.directions(place))
    errors = noise(20_000, 4)
    cloud = np.hstack([gps.readings(place) + 3 * errors[:, :2] @ ground, ([8, 6] + 0.5 * errors[:, 2:]) @ ground])
    stated = gps.track(cloud.mean(axis=0)[None], cloud.std(axis=0)[None])[1]
    assert_allclose(stated[0], gps.track(cloud, None)[0].std(axis=0), rtol=0.03)


def test_degrees_and_metres_agree_with_geographiclib():
    fixes = np.array([[0.0, 90], [90, 0], [-33.9, 151.2], [-33.9001, 151.2002]])
    points = gps.readings(fixes)
    assert_allclose(np.linalg.norm(points[:2], axis=1), [6_378_137, 6_356_752.314245], rtol=1e-12)
    assert np.linalg.norm(points[3] - points[2]) == pytest.approx(Geodesic.WGS84.Inverse(*fixes[2:].flat)["s12"])
    assert_allclose(gps.degrees(points)[[0, 2, 3]], fixes[[0, 2, 3]], atol=1e-11)
    assert np.isnan(gps.readings(np.array([[0.0, 0], [np.nan, 5]]))).all()
