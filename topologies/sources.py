"""What a NETWORK argument means: a file, else a generator, else a topohub name."""

import networkx as nx

from topologies import catalog, generators, paper_sets
from topologies.documents import StrPath


def load(source: StrPath, *, seed: int = 0) -> nx.MultiDiGraph:
    """The network that `source` names, with a speed and a delay on every arc."""
    text = str(source)
    if text.partition(":")[0].lower() in generators.EXAMPLES:
        return generators.generate(text, seed).finish()
    if text.lower() in catalog.names():
        return catalog.read(catalog.names()[text.lower()]).finish()
    return paper_sets.read(source)[0]
