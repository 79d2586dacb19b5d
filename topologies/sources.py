"""What a NETWORK argument means: a file, else a generator, else a topohub name."""

import os
from collections.abc import Collection, Iterator
from pathlib import Path

import networkx as nx

from topologies import catalog, generators, graph_files, paper_sets, written
from topologies.documents import StrPath, read_text, suggest
from topologies.draft import Draft


def load(source: StrPath, *, seed: int = 0) -> nx.MultiDiGraph:
    """The network that `source` names, with a speed and a delay on every arc.

    Arcs have `speed_bps` and `delay_s`, and `capacity_bps` and `cost` where the source gives them.
    Nodes have `label` and `delay_s`, and `pos` where it is known. `graph.graph` has `name`,
    `mtu_bits`, and `notes`: sentences for the user on what was filled in, and by which rule.
    One of the paper's sets also has its `flows` there. `seed` is for random generators.
    """
    text = os.fspath(source).strip()
    path = os.path.expanduser(text)
    if os.path.exists(path) and not os.path.isdir(path):
        if Path(path).suffix.lower() in paper_sets.SUFFIXES:
            return paper_sets.read(path)
        return _read_file(path).finish()
    if os.path.isfile(f"{path}.nod"):
        return paper_sets.read(path)
    if text.partition(":")[0].lower() in generators.EXAMPLES:
        return generators.generate(text, seed).finish()
    if text.lower() in catalog.names():
        return catalog.read(catalog.names()[text.lower()]).finish()
    raise ValueError(f"no network {text!r}{_hint(text, path)}")


def _read_file(path: str) -> Draft:
    """The suffix decides the format; where it says nothing, the content does."""
    text = read_text(path)
    suffix = Path(path).suffix.lower()
    if not text.strip():
        raise ValueError(f"{path}: the file is empty")
    if suffix in (".yaml", ".yml", ".json"):
        return written.read(text, path)
    if suffix == ".graphml" or text.lstrip().startswith("<"):
        return graph_files.read_graphml(text, path)
    if suffix == ".gml" or graph_files.GML_START.search(text):
        return graph_files.read_gml(text, path)
    return written.read(text, path)


def _hint(text: str, path: str) -> str:
    if os.path.isdir(path):
        return ": it is a folder; name a file in it"
    folder, name = os.path.split(path)
    _, colon, size = text.partition(":")
    names = catalog.names().values()
    return (
        (colon and suggest(text, (f"{kind}:{size}" for kind in generators.EXAMPLES)))
        or suggest(name, _files_in(folder or "."))
        or (folder and suggest(text, names))
        or next(_in_any_group(name, names), "")
        or (Path(name).suffix and ": there is no such file")
        or ": give a file, a topohub name such as sndlib/abilene, or a generator such as ring:6"
    )


def _in_any_group(name: str, names: Collection[str]) -> Iterator[str]:
    """Suggestions for a topohub name that lacks its group, as `abilene` does."""
    for group in ("sndlib", "topozoo", "backbone"):
        members = [known for known in names if known.startswith(f"{group}/")]
        if suggest(name, (member.partition("/")[2] for member in members)):
            yield suggest(f"{group}/{name}", members)


def _files_in(folder: str) -> list[str]:
    try:
        return [entry.name for entry in os.scandir(folder) if entry.is_file()]
    except OSError:
        return []
