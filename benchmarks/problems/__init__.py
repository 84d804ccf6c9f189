"""Problems whose posteriors are known, in suites that any method can be run on."""

from benchmarks.problems import applied, basic, fresh, hard, large, non_normal

SUITES = {
    "basic": basic.PROBLEMS,
    "hard": hard.PROBLEMS,
    "applied": applied.PROBLEMS,
    "fresh": fresh.PROBLEMS,
    "large": large.PROBLEMS,
    "non-normal": non_normal.PROBLEMS,
}
