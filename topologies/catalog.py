"""Networks by name from the `topohub` package, such as `sndlib/abilene` or `topozoo/Geant2012`."""

import functools
import json
from pathlib import Path

import topohub

from topologies.draft import Draft, node_id

_FOLDER = Path(topohub.__file__).parent / "data"


@functools.cache
def names() -> dict[str, str]:
    """Every name, keyed by its lower-case form."""
    found = (path.relative_to(_FOLDER).with_suffix("") for path in _FOLDER.rglob("*.json"))
    return {name.as_posix().lower(): name.as_posix() for name in sorted(found)}


def read(name: str) -> Draft:
    # topohub.get would decode the file in the locale's encoding, and leave it open.
    data = json.loads((_FOLDER / f"{name}.json").read_bytes())
    draft = Draft(name)
    for node in data["nodes"]:
        draft.add_node(node_id(node["id"]), node.get("name"), tuple(node["pos"]))
    # Some SNDlib networks have only a drawing's coordinates, which topohub measures as if they
    # were degrees. Their lengths mean nothing.
    drawn = name.startswith("sndlib/") and any(abs(node["pos"][1]) > 90 for node in data["nodes"])
    for link in data["edges"]:
        ends = node_id(link["source"]), node_id(link["target"])
        draft.add_link(*ends, length_km=None if drawn else link["dist"])
    return draft
