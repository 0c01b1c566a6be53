"""HEALPix cells and meshes against healpy."""

import healpy
import numpy as np
import pytest

from fastsky.sampler.estimate import estimate
from fastsky.sampler.tally import Tally
from fastsky.skymap import healpix
from fastsky.skymap.mesh import MAX_ORDER, Mesh


@pytest.mark.parametrize("order", [0, 3, 7, MAX_ORDER])
def test_points_of_a_cell_lie_in_that_pixel(order):
    rng = np.random.default_rng(order)
    index = np.append(rng.integers(12 * 4**order, size=2000), [4**order - 1, 8 * 4**order])  # and the poles
    orders = np.full(len(index), order)
    ring, offset, longitude, side = healpix.corners(orders, index)
    x, y = rng.uniform(0.001, 0.999, (2, len(index)))
    ra, dec = healpix.direction(ring - side * (x + y), offset + side * (x - y), longitude)
    np.testing.assert_array_equal(healpy.ang2pix(2**order, np.pi / 2 - dec, ra, nest=True), index)
    colatitude, expected_ra = healpy.pix2ang(2**order, index, nest=True)
    np.testing.assert_allclose(
        healpix.centres(orders, index), [expected_ra, np.pi / 2 - colatitude], atol=1e-9
    )
    np.testing.assert_array_equal(healpix.split_uniq(healpix.join_uniq(orders, index)), [orders, index])


@pytest.mark.parametrize("cells", [3000, 30_000])
def test_a_refined_mesh_tiles_the_sky_and_keeps_the_mass(cells):
    coarse = Mesh.uniform(5)
    mass = np.random.default_rng(0).random(len(coarse)) ** 400
    mesh = coarse.refined(mass, cells)
    np.testing.assert_array_equal(np.diff(mesh.edges), 4 ** (MAX_ORDER - mesh.order))
    assert mesh.share.sum() == pytest.approx(1)
    assert 0.7 * cells < len(mesh) < 1.3 * cells + 2000
    top = Mesh.uniform(3)
    np.testing.assert_allclose(
        mesh.rebin(coarse.rebin(mass, mesh), top), mass.reshape(-1, 16).sum(axis=1), atol=1e-12
    )


def test_a_large_cell_without_proposals_does_not_take_a_bright_neighbours_density():
    coarse = Mesh.uniform(8)
    mesh = coarse.refined(
        np.exp(-np.abs(np.arange(len(coarse)) - 2047.0) / 3) * (np.arange(len(coarse)) < 2048), 500
    )
    sky = 1 / mesh.share**0.5 * (mesh.order > 7) + 1e-20
    unseen = np.flatnonzero(mesh.edges == 2 * 4 ** (MAX_ORDER - 3))[0]  # the order-3 cell just after the peak
    samples = np.where(np.arange(len(mesh)) == unseen, 0.0, 50.0)
    distance = np.array([100.0, 100.0**2 + 20**2])[:, None] * (samples > 0)
    skymap = estimate(
        mesh, Tally(sky / sky.sum(), samples, distance, np.ones(1), np.ones(1), 0, 1e4, 10**4, 1)
    )
    assert mesh.order[unseen] == 3
    assert skymap.area(0.9) < 1
    assert skymap.probdensity.min() > 0
