"""Simulators from ten more fields, written without sight of the rewriter, beside NumPy twins.

None was chosen or changed for its speed. A twin's θ is [p, n, 1].
"""

from benchmarks.speed.held_out.life import animal_track, survival_assay, transcripts
from benchmarks.speed.held_out.physical import dimuons, ring_road, weather
from benchmarks.speed.held_out.social import ballots, bandit, business_cycle, radiocarbon

HELD_OUT = {
    make.__name__: make
    for make in (
        transcripts,
        animal_track,
        survival_assay,
        weather,
        dimuons,
        ring_road,
        radiocarbon,
        business_cycle,
        ballots,
        bandit,
    )
}
