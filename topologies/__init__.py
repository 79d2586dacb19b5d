"""Reading, naming and generating networks and workloads."""

from topologies.naming import find_node, node_name
from topologies.paper_sets import load_flows
from topologies.sources import load
from topologies.workloads import to_network, with_paper_parameters, workload

__all__ = [
    "find_node",
    "load",
    "load_flows",
    "node_name",
    "to_network",
    "with_paper_parameters",
    "workload",
]
