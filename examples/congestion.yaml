# Two flows that differ only in their reservation, before and during a flood.
network: line:3,speed=4Mbit,delay=0
duration: 4s
settings:
  policer_slack: 200ms  # the default drops packets when a busy machine stalls the switch

flows:
  - &flow {name: reserved, from: 0, to: 2, rate: 400kbit, burst: 7570B, deadline: 120ms}
  - {<<: *flow, name: unreserved, reserve: false}

cross_traffic:
  - {from: 1, to: 2, rate: 5Mbit, start: 1s, stop: 3s}
