"""What the wiring of a model shows: loops, dead ends and the times that paths take."""

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from .._base import linalg, spectra
from .._base.arrays import Array
from .channels import PureDelay
from .model import Model


def pruned(model: Model) -> Model:
    """The model without the channels that nothing feeds or nothing reads."""
    while model.channels:
        links = model.couplings != 0
        nodes = slice(model.nstates, -1)
        used = links[nodes].any(axis=1) & links[:, nodes].any(axis=0)
        if used.all():
            break
        model = model.part(channels=np.flatnonzero(used))
    return model


def connected_part(model: Model) -> Model:
    """The states and channels that lie on a path from an input to an output."""
    links = model.couplings
    ends = np.eye(len(links), 1, 1 - len(links))
    used = (linalg.reachable(links, ends) & linalg.reachable(links.T, ends))[:-1, 0]
    n = model.nstates
    return model.part(states=np.flatnonzero(used[:n]), channels=np.flatnonzero(used[n:]))


def loops(model: Model) -> list[Array]:
    """The nodes (states, then channels) of each feedback loop that holds a channel."""
    return [c for c in linalg.cycles(model.couplings[:-1, :-1]) if c.max() >= model.nstates]


def fixed_modes(model: Model) -> Array:
    """The eigenvalues of the states that lie in no loop through a channel."""
    free = np.ones(model.nstates, bool)
    for nodes in loops(model):
        free[nodes[nodes < model.nstates]] = False
    return spectra.eigenvalues(model.A[np.ix_(free, free)])


def inner_part(model: Model, nodes: Array) -> Model:
    """Some nodes with the wiring among them, and no inputs or outputs."""
    n, nothing = model.nstates, np.zeros(0, int)
    states, channels = nodes[nodes < n], nodes[nodes >= n] - n
    return model.part(states=states, channels=channels, inputs=nothing, outputs=nothing)


def longest_chain(model: Model, weights: Array | None = None) -> float:
    """The largest total weight of channels along a path; a loop counts each channel once.

    The default weights are the channels' lengths in seconds.
    """
    if weights is None:
        weights = np.array([c.tau for c in model.channels])
    links = model.couplings[:-1, :-1] != 0
    components = linalg.strong_components(links)
    weights = np.r_[np.zeros(model.nstates), weights]
    label = np.empty(len(links), int)
    for k, component in enumerate(components):
        label[component] = k
    own = np.array([weights[c].sum() for c in components])
    after, before = (label[i] for i in np.nonzero(links))
    after, before = after[after != before], before[after != before]
    total = own
    while True:
        longer = own.copy()
        np.maximum.at(longer, after, own[after] + total[before])
        if np.array_equal(longer, total):
            return float(total.max(initial=0.0))
        total = longer


def dead_times(model: Model) -> Array:
    """The delay along the fastest path from each input to each output; infinite without one."""
    n, (p, m) = model.nstates, model.shape
    # Nodes: x, u, w, y, z. Row i of `links` lists where node i leads.
    sources, size = n + m + model.nw, n + m + model.nw + p + model.nz
    links = np.full((size, size), np.inf)
    links[:sources, :n][np.hstack([model.A, model.B]).T != 0] = 0
    links[:sources, sources:][np.hstack([model.C, model.D]).T != 0] = 0
    inner = links[sources + p :, n + m : sources]
    for channel, z, w in zip(model.channels, model.z_slices, model.w_slices):
        inner[z, w] = channel.tau if isinstance(channel, PureDelay) else 0
    where = np.nonzero(np.isfinite(links))
    graph = scipy.sparse.csr_matrix((links[where], where), shape=links.shape)
    return csgraph.dijkstra(graph, indices=np.arange(n, n + m))[:, sources : sources + p].T
