# Calls between random cities come and go on Abilene. Another seed gives other calls.
network: sndlib/abilene
max_speed: 8Mbit
duration: 6s
seed: 1

flows:
  - name: call
    count: 10
    from: random
    to: random
    rate: 200kbit
    burst: 7570B
    deadline: 200ms
    start: [0s, 3s]
    stop: [4s, 6s]

cross_traffic:
  - {count: 4, from: random, to: random, rate: 4Mbit, start: 2s, stop: 4s}
