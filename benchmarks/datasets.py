"""Where the benchmarks find outside data: $DCR_DATA, or ../shared/data beside the checkout."""

import os
from pathlib import Path

import networkx as nx

import topologies

DATA = Path(os.environ.get("DCR_DATA") or Path(__file__).parents[2] / "shared" / "data")


def skip_without_data() -> None:
    if not DATA.is_dir():
        print(f"skipped: no data sets in {DATA}; set DCR_DATA")
        raise SystemExit(0)


def recipe_graph(name: str) -> nx.MultiDiGraph:
    """A Zoo network, a topohub name or a generator, with the paper's speeds and delays."""
    zoo_file = DATA / "zoo" / "gml" / f"{name}.gml"
    return topologies.with_paper_parameters(
        topologies.load(zoo_file if zoo_file.exists() else name)
    )
