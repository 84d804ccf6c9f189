"""Models with exact likelihoods, made from a seed. Develop on seeds up to 1,000; report above."""

from benchmarks.generated.problems import Generated, problem

__all__ = ["Generated", "problem"]
