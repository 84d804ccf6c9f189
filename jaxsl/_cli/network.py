"""`jaxsl amortize`: one network, trained or loaded, for every group of rows in a file."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxsl
from jaxsl._cli import choices
from jaxsl._cli.observations import by_name
from jaxsl._cli.tables import DataFile
from jaxsl._inference.amortize.reading import Given, given_many, read_data
from jaxsl._messages.arguments import whole_number
from jaxsl._model.inspection import held, inspect_model
from jaxsl._results.files import require_writable


def fit_groups(options: Namespace, groups: dict[str, DataFile]) -> list[Any]:
    files, draws = list(groups.values()), whole_number("--draws", options.draws)
    model = held(choices.load_model(options.model, max((x.data for x in files), key=len)))
    simulator, inputs = inspect_model(model)
    frames = [pd.DataFrame(by_name(x.names, x.values.T) or x.values) for x in files]
    given = given_many(frames, None, inputs)._replace(labels=list(groups))
    for data in given.datasets[:1]:  # a wrong column must not wait for the training
        read_data(simulator, data, any_length=True)
    if options.network and Path(options.network).exists():
        network = jaxsl.Amortized.load(options.network, model)
        print(f"Loaded {options.network}", file=sys.stderr)
    else:
        network = _trained(options, model, given)
    return network._fit_all(given, draws, options.seed)


def _trained(options: Namespace, model: jaxsl.Model, given: Given) -> jaxsl.Amortized:
    if options.network:
        require_writable(options.network)
    lengths = [len(x) for x in given.datasets]
    filled = [len(x.dropna(how="all")) or len(x) for x in given.datasets]
    rows = options.rows or (min(filled), max(lengths))
    network = jaxsl.amortize(
        model,
        inputs=None if given.inputs[0] is None else given.inputs,
        rows=rows if options.rows or np.ptp(rows) else None,
        simulations=options.simulations,
        max_seconds=options.max_seconds,
        checkpoint=options.checkpoint,
        seed=options.seed,
        progress=not options.no_progress,
    )
    if options.network and not network._interrupted:  # or the same command would not carry on
        print(f"Saved {network.save(options.network)}", file=sys.stderr)
    return network
