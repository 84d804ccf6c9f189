"""The closing table."""

import json
import math
from typing import Any

from jaxsl._messages.text import table
from jaxsl._results.netcdf import groups_of
from jaxsl._results.table import figures

_FACTS = ("method", "simulations_total", "simulations_per_step", "refresh", "acceptance", "stopped")
_HEADER = ("mean", "sd", "5%", "95%", "ESS", "R-hat")
_PHASES = ("compile", "warmup", "sampling")


def describe(result: Any) -> dict[str, Any]:
    if "posterior" not in groups_of(result):
        raise ValueError("The file holds no posterior. Give a result from jaxsl sample.")
    attrs, parameters = result.attrs, figures(result) if result.posterior.sizes["draw"] else {}
    return {
        "parameters": parameters,
        "chains": result.posterior.sizes["chain"],
        "draws": result.posterior.sizes["draw"],
        "converged": bool(attrs.get("converged", True)),
        "warnings": json.loads(attrs.get("warnings", "[]")),
        **{name: attrs.get(name) for name in (*_FACTS, *(f"seconds_{x}" for x in _PHASES))},
    }


def as_text(facts: dict[str, Any]) -> str:
    rows = [[name, *_cells(x)] for name, x in facts["parameters"].items()]
    closing = f"{facts['chains']} chain{'s' * (facts['chains'] != 1)} of {facts['draws']} draws"
    closing += " from a learned posterior" * (facts["method"] == "learned posterior")
    if facts["simulations_total"]:
        closing += f", from {facts['simulations_total']:,} simulations"
    if facts["seconds_sampling"] is not None:
        closing += " (" + ", ".join(f"{x} {facts[f'seconds_{x}']:.1f} s" for x in _PHASES) + ")"
    closing += "." if facts["converged"] else ". NOT CONVERGED."
    return f"{table(['', *_HEADER], rows)}\n{closing}"


def batch_text(records: list[dict[str, Any]]) -> str:
    """Format the rows of a batch's table for the terminal."""

    def verdict(x: dict[str, Any]) -> str:
        return ("warned" if x["warnings"] else "") if x["converged"] else "NOT CONVERGED"

    def label(x: dict[str, Any]) -> str:
        return x["dataset"] if x["dataset"].isprintable() else repr(x["dataset"])

    rows = [[label(x), x["parameter"], *_cells(x), verdict(x)] for x in records]
    return table(["", "", *_HEADER, ""], rows)


def _cells(x: dict[str, Any]) -> list[str]:
    if math.isnan(x["mean"]):
        return [""] * len(_HEADER)
    # Enough digits to show the posterior's width, however far it is from zero.
    ratio = abs(x["mean"]) / x["sd"] if x["sd"] else 1
    digits = min(3 + max(math.floor(math.log10(max(ratio, 1))), 0), 15)
    mean, low, high = (f"{x[key]:#.{digits}g}" for key in ("mean", "q5", "q95"))
    r_hat = "" if math.isnan(x["r_hat"]) else f"{x['r_hat']:.3f}"
    return [mean, f"{x['sd']:#.3g}", low, high, f"{x['ess']:.0f}", r_hat]


def as_json(value: Any) -> str:
    """Strict JSON, in which what is not finite becomes null."""
    loose = json.dumps(value, default=lambda item: item.tolist())
    return json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=1)
