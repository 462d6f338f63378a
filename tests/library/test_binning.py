import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.lookup import BinLookup

edge_lists = st.lists(st.integers(-(10**6), 10**6), min_size=2, max_size=12, unique=True).map(
    lambda edges: np.sort(edges) / 7
)


@given(edge_lists)
def test_points_on_and_beside_the_edges_find_the_bin_that_holds_them(edges):
    points = np.concatenate(
        [edges, np.nextafter(edges, -np.inf), np.nextafter(edges, np.inf), [-1e300, 1e300]]
    )
    lookup = BinLookup(Binning.from_edges(edges))
    found = lookup.bins[lookup.locate(points[:, None])]
    assert ((found.low[:, 0] <= points) & (points < found.high[:, 0])).all()


@given(st.lists(edge_lists, min_size=1, max_size=4), st.integers(0, 1000))
def test_every_point_lies_in_its_ragged_bin(slices, seed):
    lookup = BinLookup(Binning.from_edges([np.arange(len(slices) + 1), slices]))
    points = np.random.default_rng(seed).uniform((-1, -2e5), (5, 2e5), (200, 2))
    found = lookup.bins[lookup.locate(points)]
    assert ((found.low <= points) & (points < found.high)).all()


@given(st.sets(st.integers(0, 20), min_size=2))
def test_merging_equals_filling_the_wider_bins(chosen):
    events = np.random.default_rng(0).uniform(0, 20, 500)
    fine, edges = np.histogram(events, np.arange(21))[0] * 1.0, sorted(chosen)
    merged = Histogram(fine, fine, Binning.numbered(20)).merged(
        BinLookup(Binning.from_edges(edges))
    )
    np.testing.assert_array_equal(merged.in_range().values, np.histogram(events, edges)[0])
    assert merged.values.sum() == merged.variances.sum() == 500
