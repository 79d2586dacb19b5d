// A topology and a path as vis-network's nodes and edges. One edge is a cable: both its directions.

import * as format from "./format.js";

// A link is as full as its fuller direction. Band i has the colour --share-i.
export const BANDS = [
  { upTo: 0, title: "none" },
  { upTo: 0.25, title: "to 25%" },
  { upTo: 0.5, title: "to 50%" },
  { upTo: 0.75, title: "to 75%" },
  { upTo: Infinity, title: "more" },
];
const PROBLEM_DASHES = [9, 6];
const DOWN_DASHES = [1, 8];

export const portId = (dpid, port) => `${dpid}:${port}`;
const share = (port) => (port.speed_bps ? port.reserved_bps / port.speed_bps : 0);

// The links, as lists of the directions of each cable.
export function cables({ links }) {
  const byEnds = new Map();
  for (const link of links) {
    const id = [portId(link.dpid, link.port), portId(link.peer_dpid, link.peer_port)].sort().join(" ");
    byEnds.set(id, [...(byEnds.get(id) ?? []), link]);
  }
  return byEnds;
}

function describe(port) {
  const use = `${format.rate(port.reserved_bps)} of ${format.rate(port.speed_bps)}`;
  const state = port.up === false ? "down" : port.problem;
  const load = `${use} (${Math.round(100 * share(port))}%), ${format.counted(port.flows, "flow")}`;
  return `${port.port_name}: ${load}${state ? `; ${state}` : ""}`;
}

// `n` counts the earlier cables between the same two switches, which this one bends around.
function edge(id, ports, to, path, style, n = 0) {
  const band = BANDS.findIndex(({ upTo }) => Math.max(...ports.map(share)) <= upTo);
  const down = ports.some((port) => port.up === false);
  const used = ports.map((port) => path.has(portId(port.dpid, port.port)));
  const width = style.scale * (down ? 4 : 2 + band);
  const dashes = down ? DOWN_DASHES : ports.some((port) => port.problem) && PROBLEM_DASHES;
  const arrow = (enabled) => ({ enabled: Boolean(enabled), scaleFactor: 0.7 * style.scale });
  return {
    id,
    from: ports[0].dpid,
    to,
    onPath: used.includes(true),
    width,
    color: style.colour(down ? "bad" : `share-${band}`),
    dashes: dashes && dashes.map((length) => length * style.scale),
    background: { enabled: used.includes(true), color: style.colour("halo"), size: width + 11 * style.scale },
    arrows: { to: arrow(used[0]), from: arrow(used[1]) },
    // Only a curve gets a background, so a straight edge on the path is a curve that does not bend.
    smooth: { enabled: n > 0 || used.includes(true), type: n % 2 ? "curvedCW" : "curvedCCW", roundness: 0.2 * Math.ceil(n / 2) },
    title: ports.map(describe).join("\n"),
    filter: ports.map((port) => port.port_name).join("|"),
  };
}

function cableEdges(topology, path, style) {
  const seen = new Map();
  return [...cables(topology)].map(([id, ports]) => {
    const ends = [ports[0].dpid, ports[0].peer_dpid].sort().join(" ");
    const parallel = seen.get(ends) ?? 0;
    seen.set(ends, parallel + 1);
    return edge(id, ports, ports[0].peer_dpid, path, style, parallel);
  });
}

function switchNode({ dpid, name, connected, warnings }, onPath, { colour, scale }) {
  const border = !connected ? "bad" : warnings.length ? "warn" : onPath ? "accent" : "muted";
  const fill = !connected ? "bad-tint" : onPath ? "accent" : "panel";
  return {
    id: dpid,
    onPath,
    label: name,
    shape: "box",
    margin: 6,
    borderWidth: 1.5,
    color: { background: colour(fill), border: colour(border) },
    font: { color: colour(fill === "accent" ? "on-accent" : "text"), size: 15 * (onPath ? scale : 1) },
    title: [`${name}, datapath id ${dpid}${connected ? "" : ", disconnected"}`, ...warnings].join("\n"),
    filter: name,
  };
}

// One node stands for all the hosts behind a port.
function hostNode(id, hosts, onPath, { colour, scale }) {
  const first = hosts[0].addresses[0] ?? hosts[0].mac;
  const size = onPath ? scale : 1;
  return {
    id,
    onPath,
    label: hosts.length > 1 ? `${first} +${hosts.length - 1}` : first,
    shape: "dot",
    size: (onPath ? 7 : 4) * size,
    color: colour(onPath ? "accent" : "muted"),
    font: { color: colour(onPath ? "text" : "muted"), size: 12 * size },
    title: hosts.slice(0, 10).map((host) => [host.mac, ...host.addresses].join(" ")).join("\n"),
    filter: hosts.flatMap((host) => host.addresses).join("|"),
    switchId: hosts[0].dpid,
  };
}

// `style` has `colour(name)`, `allHosts`, and `scale`, which keeps lines and the path legible when zoomed out.
export function draw(topology, quote, style) {
  const hops = [...(quote?.hops ?? []), ...(quote?.reverse?.hops ?? [])];
  const path = new Set(hops.map((hop) => portId(hop.dpid, hop.port)));
  const ends = Object.values(quote?.match ?? {});
  const nodes = topology.switches.map((each) => switchNode(each, hops.some((hop) => hop.dpid === each.dpid), style));
  const edges = cableEdges(topology, path, style);
  for (const [id, hosts] of Map.groupBy(topology.hosts, (host) => portId(host.dpid, host.port))) {
    const isEnd = hosts.some((host) => host.addresses.some((address) => ends.includes(address)));
    if (!isEnd && !style.allHosts) continue;
    nodes.push(hostNode(id, hosts, isEnd, style));
    edges.push({ ...edge(id, [hosts[0]], id, path, style), onPath: isEnd });
  }
  return { nodes, edges };
}
