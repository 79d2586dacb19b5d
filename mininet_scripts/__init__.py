"""The lab: Mininet networks under the controller, traffic, faults and measurement.

Start at `lab.Lab` and `traffic.measure`. `link.DCRLink` also serves any other Mininet script.
"""
