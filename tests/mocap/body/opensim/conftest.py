import numpy as np
import pytest

from mocap.body.opensim.model import load_model


@pytest.fixture(scope="session")
def generic(rajagopal):
    return load_model()


@pytest.fixture(scope="session")
def random_poses(generic):
    """[8, Q] from all over the model's ranges."""
    tree = generic.tree
    lower, upper = np.maximum(tree.lower, -2.5), np.minimum(tree.upper, 2.5)
    return np.random.default_rng(0).uniform(lower, upper, (8, len(lower)))
