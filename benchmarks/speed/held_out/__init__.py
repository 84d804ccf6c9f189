"""Simulators from ten fields, written without sight of the rewriter, each beside its NumPy twin.

None was chosen or changed for its speed. A twin's θ is [p, n, 1].
"""

from benchmarks.speed.held_out.life import catch_at_age, drug_levels, neuron
from benchmarks.speed.held_out.physical import aftershocks, redundancy, runoff, supernovae
from benchmarks.speed.held_out.social import claims, friendships, vocabulary

HELD_OUT = {
    make.__name__: make
    for make in (
        runoff,
        aftershocks,
        supernovae,
        redundancy,
        drug_levels,
        neuron,
        catch_at_age,
        claims,
        vocabulary,
        friendships,
    )
}
