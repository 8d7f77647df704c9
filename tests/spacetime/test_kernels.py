"""The triangulation, the flow on it, and the tiles of a list."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from ortools.graph.python import min_cost_flow

from xunwrap.spacetime.lists import tiles_of
from xunwrap.spacetime.mesh import Mesh
from xunwrap.spacetime.mesh_flow import Flow

SEEDS = st.integers(0, 10**6)


def places(rng, kind, count):
    if kind == "pixels":
        return (
            np.argwhere(rng.random((12, 12)) < count / 150) if count > 30 else np.eye(2, dtype=int)
        )
    line = np.outer(rng.random(count), [1, 2])
    twice = rng.integers(0, 4, (count, 2)).astype(float)
    return {"random": rng.random((count, 2)), "line": line, "duplicates": twice}[kind]


def charges(mesh, jumps):
    faces = mesh.sides.max() + 1
    return np.bincount(mesh.sides[0], jumps, faces) - np.bincount(mesh.sides[1], jumps, faces)


@given(SEEDS, st.sampled_from(["random", "line", "duplicates", "pixels"]), st.integers(2, 150))
def test_a_mesh_is_planar_and_its_faces_are_closed(seed, kind, count):
    rng = np.random.default_rng(seed)
    mesh = Mesh.of(places(rng, kind, count))
    assert len(mesh.places) - mesh.ends.shape[1] + np.unique(mesh.sides).size == 2  # Euler
    field = rng.integers(-9, 9, len(mesh.places))
    assert not charges(mesh, field[mesh.ends[1]] - field[mesh.ends[0]]).any()


@given(SEEDS, st.integers(4, 200))
def test_the_flow_costs_as_little_as_that_of_or_tools(seed, count):
    rng = np.random.default_rng(seed)
    mesh = Mesh.of(rng.random((count, 2)))
    before = rng.choice([-1, 0, 0, 0, 1], mesh.ends.shape[1]).astype(np.int32)
    costs, jumps = rng.integers(1, 500, mesh.ends.shape).astype(np.int16), before.copy()
    Flow(mesh).remove_residues(jumps, costs)
    assert not charges(mesh, jumps).any()

    # Each further cycle along an arc costs as much as both its first ones together.
    oracle, steps = min_cost_flow.SimpleMinCostFlow(), np.arange(6)[:, None]
    prices = [np.where(steps, costs.sum(axis=0), own) for own in costs]
    for (start, end), price in zip((mesh.sides[::-1], mesh.sides), prices):
        ends = (np.tile(faces, len(steps)) for faces in (start, end))
        oracle.add_arcs_with_capacity_and_unit_cost(*ends, np.ones(price.size, int), price.ravel())
    supplies = charges(mesh, before).astype(int)
    oracle.set_nodes_supplies(np.arange(supplies.size), supplies)
    assert oracle.solve() == oracle.OPTIMAL
    used = (steps < jumps - before, steps < before - jumps)
    assert sum(price[at].sum() for price, at in zip(prices, used)) == oracle.optimal_cost()


@given(SEEDS, st.sampled_from(["random", "line", "duplicates"]), st.integers(20, 400))
def test_each_point_has_one_tile_of_its_own(seed, kind, size):
    tiles = tiles_of(places(np.random.default_rng(seed), kind, 1000), size)
    assert (tiles.numbers.ravel()[tiles.homes] == np.arange(1000)).all()
    assert tiles.is_own.sum(axis=1).max() <= size
    assert all(np.unique(tile).size == tile.size for tile in tiles.numbers)
