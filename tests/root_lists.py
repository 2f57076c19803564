"""What the tests of poles, zeros and root loci share."""

import os

import numpy as np
import scipy.optimize

SEEDS = range(int(os.environ.get("CTRL_DELAY_SEEDS", 6)))


def assert_same_list(actual, expected, rtol):
    """The same roots, each as often, to `rtol` of each one's modulus."""
    expected = np.array(expected, complex)
    assert len(actual) == len(expected), (actual, expected)
    gaps = np.abs(np.subtract.outer(actual, expected)) / np.maximum(np.abs(expected), 1e-100)
    assert gaps[scipy.optimize.linear_sum_assignment(gaps)].max(initial=0) <= rtol
