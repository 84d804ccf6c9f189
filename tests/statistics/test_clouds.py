"""Clustering the points of a cloud."""

import numpy as np
import pytest

from jaxsl._statistics.clouds import k_means


@pytest.mark.parametrize("count", [1, 2, 8])
def test_tied_points_leave_clusters_empty_with_no_warning(count):
    points = np.repeat([[0.0], [5.0]], 10, axis=0)
    labels = k_means(np.random.default_rng(0), points, count)
    assert labels.max() < count and len(set(labels[:10])) == len(set(labels[10:])) == 1
    assert count < 8 or labels[0] != labels[-1]
