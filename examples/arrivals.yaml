# Calls between random cities come and go on Abilene. Another seed gives other calls.
network: sndlib/abilene
max_speed: 8Mbit
duration: 5s
seed: 1

flows:
  - name: call
    count: 10
    from: random
    to: random
    rate: 200kbit
    burst: 7570B
    deadline: 200ms
    start: [0s, 2s]
    stop: [4s, 5s]

cross_traffic:
  - {count: 4, from: random, to: random, rate: 2Mbit, start: 2.5s, stop: 4s}
