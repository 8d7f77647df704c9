from unittest import mock

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from ortools.graph.python import min_cost_flow

from xunwrap.solvers import mcf


def random_network(rows, columns, gaps, pins, seed):
    rng = np.random.default_rng(seed)
    jumps, costs = mcf.empty_network((rows, columns))
    for edges in mcf.INNER_EDGES:
        shape = jumps[edges].shape
        jumps[edges] = rng.integers(-3, 4, shape) * (rng.random(shape) < 0.4)
        prices = rng.integers(0, rng.choice([3, mcf.MAX_COST // 2]), (2, *shape))
        costs[:, *edges] = np.where(rng.random(shape) < gaps, mcf.GAP, prices)
    ring = rng.integers(-2, 3, (rows, columns)), rng.random((rows, columns)) < pins
    mcf.pin_border(jumps, costs, *ring)
    return jumps, costs


def optimal_cost(jumps, costs):
    """The least cost according to OR-Tools, with every arc explicit, including those in gaps."""
    _, rows, columns = jumps.shape
    solver, supply = min_cost_flow.SimpleMinCostFlow(), np.zeros((rows, columns), int)
    for axis, y, x in np.ndindex(jumps.shape):
        beside = (y, x + 1) if axis == mcf.DOWN else (y + 1, x)
        if beside[0] == rows or beside[1] == columns:
            continue
        tail, head = ((y, x), beside) if axis == mcf.DOWN else (beside, (y, x))
        supply[tail] -= jumps[axis, y, x]
        supply[head] += jumps[axis, y, x]
        if costs[0, axis, y, x] != mcf.FIXED:
            up, down = np.maximum(costs[:, axis, y, x], 0).tolist()
            a, b = tail[0] * columns + tail[1], head[0] * columns + head[1]
            for arc in (
                (a, b, 1, up),
                (b, a, 1, down),
                (a, b, 999, up + down),
                (b, a, 999, up + down),
            ):
                solver.add_arc_with_capacity_and_unit_cost(*arc)
    for node, amount in enumerate(supply.ravel().tolist()):
        solver.set_node_supply(node, amount)
    assert solver.solve() == solver.OPTIMAL
    return solver.optimal_cost()


@settings(max_examples=150)
@given(
    st.integers(1, 14),
    st.integers(1, 14),
    st.sampled_from([0, 0.1, 0.5]),
    st.sampled_from([0, 0.3, 1]),
    st.integers(0, 999),
)
def test_the_cost_is_optimal_and_no_residue_is_left(rows, columns, gaps, pins, seed):
    jumps, costs = random_network(rows, columns, gaps, pins, seed)
    before = jumps.copy()
    # Low limits make a small network use the unlimited searches and global updates of a large one.
    limits, budget = ((2,), 0) if seed % 2 else (mcf._SEARCH_LIMITS, mcf._FIRST_BUDGET)
    with mock.patch.multiple(mcf, _SEARCH_LIMITS=limits, _FIRST_BUDGET=budget):
        mcf.remove_residues(jumps, costs)

    change, (up, down) = jumps - before, costs.astype(int)
    assert not change[up < 0].any()
    first = up * (change > 0) + down * (change < 0)
    assert (first + (up + down) * (abs(change) - 1).clip(0)).sum() == optimal_cost(before, costs)

    cycles, regions = mcf.integrate_jumps(jumps, costs)
    for axis, edges in enumerate(mcf.INNER_EDGES):
        present = up[edges] != mcf.GAP
        np.testing.assert_array_equal(np.diff(cycles, axis=axis)[present], jumps[edges][present])
        assert not np.diff(regions, axis=axis)[present].any()


def test_pinned_pixels_keep_their_cycles():
    jumps, costs = mcf.empty_network((6, 7))
    for edges in mcf.INNER_EDGES:
        costs[:, *edges] = 400
    costs[:, mcf.RIGHT, :-1, 3] = 5
    wanted = np.where(np.arange(7) < 3, 2, 22) * np.ones((6, 1), int)
    mcf.pin_border(jumps, costs, wanted, np.indices((6, 7)).sum(axis=0) % 3 == 0)
    mcf.remove_residues(jumps, costs)
    np.testing.assert_array_equal(mcf.integrate_jumps(jumps, costs)[0], wanted - 2)
