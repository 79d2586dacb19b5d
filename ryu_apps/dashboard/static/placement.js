// Where nodes go. vis-network lays out the switches, and each host takes the widest gap around its own.

const HOST_DISTANCE = 62;
const TURN = 2 * Math.PI;

// Turns the layout so that its longest axis is level, because the panel is wider than it is high.
export function levelled(positions) {
  const points = Object.values(positions);
  const mean = (value) => points.reduce((sum, point) => sum + value(point), 0) / points.length;
  const [cx, cy] = [mean((p) => p.x), mean((p) => p.y)];
  const covariance = mean((p) => (p.x - cx) * (p.y - cy));
  const angle = Math.atan2(2 * covariance, mean((p) => (p.x - cx) ** 2 - (p.y - cy) ** 2)) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  return Object.entries(positions).map(([id, { x, y }]) => ({ id, x: x * cos + y * sin, y: y * cos - x * sin }));
}

function widestGap(angles) {
  const sorted = angles.map((angle) => (angle + TURN) % TURN).sort((a, b) => a - b);
  const gaps = sorted.map((start, i) => ({ start, width: (sorted[i + 1] ?? sorted[0] + TURN) - start }));
  const { start, width } = gaps.reduce((a, b) => (b.width > a.width ? b : a), { start: 0, width: 0 });
  return start + width / 2;
}

export function placeHosts(nodes, links, positions, scale) {
  const taken = new Map(Object.keys(positions).map((id) => [id, []]));
  for (const { dpid, peer_dpid } of links) {
    const [here, there] = [positions[dpid], positions[peer_dpid]];
    if (here && there) taken.get(dpid).push(Math.atan2(there.y - here.y, there.x - here.x));
  }
  for (const host of nodes.filter((node) => node.switchId in positions)) {
    const angle = widestGap(taken.get(host.switchId));
    taken.get(host.switchId).push(angle);
    host.x = positions[host.switchId].x + HOST_DISTANCE * Math.sqrt(scale) * Math.cos(angle);
    host.y = positions[host.switchId].y + HOST_DISTANCE * Math.sqrt(scale) * Math.sin(angle);
    host.font.vadjust = Math.sin(angle) < -0.2 ? -(2 * host.size + 1.9 * host.font.size) : 0; // Away from the link.
  }
}
