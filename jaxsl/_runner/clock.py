"""What a fit has cost, in seconds and in simulations."""

from jaxsl._runner.runner import Runner


class Clock:
    """Splits the elapsed time into compilation, warm-up and sampling."""

    def __init__(self, runner: Runner, earlier: dict[str, float]) -> None:
        """`earlier` holds the seconds of the calls that this one resumes."""
        self.runner, self.phase, self.mark, self.compiling = runner, "warmup", 0.0, 0.0
        self.seconds = {"compile": 0.0, "warmup": 0.0, "sampling": 0.0} | earlier

    def read(self, next_phase: str | None = None) -> dict[str, float]:
        now, compiling = self.runner.budget.seconds, self.runner.compiler.seconds
        self.seconds["compile"] += compiling - self.compiling
        self.seconds[self.phase] += max(now - self.mark - (compiling - self.compiling), 0)
        self.mark, self.compiling, self.phase = now, compiling, next_phase or self.phase
        return dict(self.seconds)

    def attrs(self, simulations_sampling: int) -> dict[str, float]:
        """The costs to record in a result. Simulations not spent on sampling count as warm-up."""
        total = self.runner.budget.simulations + self.runner.log.uncounted
        seconds = {f"seconds_{name}": value for name, value in self.read().items()}
        return seconds | {"simulations_warmup": int(total - simulations_sampling)}
