# A link fails under two flows. One fits the long way round the ring and moves; the other's
# deadline does not, so it has no guarantee until the link is repaired.
network: ring:5,speed=4Mbit,delay=0
duration: 5s
settings:
  cap_reservations: true
  policer_slack: 200ms  # the default drops packets when a busy machine stalls the switch

flows:
  - {name: relaxed, from: 0, to: 1, rate: 400kbit, burst: 4542B, deadline: 250ms}
  - {name: urgent, from: 0, to: 1, rate: 200kbit, burst: 1514B, deadline: 30ms}

failures:
  - {link: [0, 1], start: 1.5s, stop: 3s}
