"""Simulators from many fields that the rewriter was developed on, each beside its NumPy twin.

None was chosen or changed for its speed. A twin's θ is [p, n, 1].
"""

from benchmarks.speed.fields.life import catch_at_age, drug_levels, neuron
from benchmarks.speed.fields.physical import aftershocks, redundancy, runoff, supernovae
from benchmarks.speed.fields.social import claims, friendships, vocabulary
from benchmarks.speed.fields.time_steps import decisions, queue, volatility

FIELDS = {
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
        queue,
        volatility,
        decisions,
    )
}
