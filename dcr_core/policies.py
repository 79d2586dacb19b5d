"""Admission policies: what one bit/s costs on each arc, given what is already reserved.

The solver finds the cheapest reservation at these prices, so a policy steers flows but never
decides whether one fits. A policy is a function `(network, reserved_bps, flow) -> costs`, with one
finite, non-negative cost per arc. `network` has the full capacities and the declared costs.
"""

from __future__ import annotations

import inspect
import pkgutil
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from dcr_core import Flow, Network

Policy = Callable[["Network", NDArray[np.float64], "Flow"], NDArray[np.float64]]

_CUSHION_FLOWS = 4.0


def total_rate(
    network: Network, reserved_bps: NDArray[np.float64], flow: Flow
) -> NDArray[np.float64]:
    """The paper's objective: the declared costs, whatever the load."""
    return network.cost


def load_aware(
    network: Network, reserved_bps: NDArray[np.float64], flow: Flow
) -> NDArray[np.float64]:
    """The declared costs over the square of what is free.

    Optimal rates go with one over the root of the cost, so each hop gives about the same share of
    its free capacity: roomy arcs make up the deadline, and scarce ones are spared or avoided.
    The cushion keeps the last few places on an arc from being priced at any length of detour.
    """
    room = network.capacity_bps - reserved_bps
    room *= 1 / flow.rate_bps
    room += _CUSHION_FLOWS
    room *= room
    return np.divide(network.cost, room, room)


POLICIES: dict[str, Policy] = {"total-rate": total_rate, "load-aware": load_aware}
DEFAULT_POLICY = "load-aware"


def get_policy(policy: str | Policy) -> Policy:
    """A policy from its name, from `module:function`, or as given."""
    if callable(policy):
        return policy
    if policy in POLICIES:
        return POLICIES[policy]
    if ":" not in policy:
        raise ValueError(
            f"unknown policy {policy!r}: use {', '.join(POLICIES)}, or module:function for your own"
        )
    try:
        function: Policy = pkgutil.resolve_name(policy)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"cannot load policy {policy!r}: {error}; its module must be installed or on PYTHONPATH"
        ) from None
    try:
        inspect.signature(function).bind("network", "reserved_bps", "flow")
    except (TypeError, ValueError):
        raise ValueError(
            f"policy {policy!r} is not a function of (network, reserved_bps, flow)"
        ) from None
    return function
