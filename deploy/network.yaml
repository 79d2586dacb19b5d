# Switches by datapath id, ports by name. On each switch eth1 faces a host and eth2 the other one.
switches:
  1:
    ovsdb: tcp:192.0.2.11:6640
    ports:
      eth1: {speed: 1Gbit}
      eth2: {speed: 2Mbit, delay: 2ms}
  2:
    ovsdb: tcp:192.0.2.12:6640
    ports:
      eth1: {speed: 1Gbit}
      eth2: {speed: 2Mbit, delay: 2ms}
