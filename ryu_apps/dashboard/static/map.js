// The topology panel. It is laid out again only for a switch or cable that it has never seen,
// so a failure and its repair leave everything where it was.

import { $, el, setText, swatch } from "./dom.js";
import { BANDS, cables, draw } from "./drawing.js";
import { levelled, placeHosts } from "./placement.js";

const FEW = 30; // More hosts than this start hidden, and among more switches a path is lifted.
const LEGIBLE_ZOOM = 0.65;
const MOST_ZOOM = 1.3;
const OPTIONS = {
  nodes: { chosen: false, font: { face: getComputedStyle(document.body).fontFamily } },
  edges: { chosen: false, smooth: false, arrowStrikethrough: false },
  layout: { randomSeed: 1, clusterThreshold: 300 },
  physics: {
    barnesHut: { springLength: 90, gravitationalConstant: -3000, centralGravity: 0.1 },
    stabilization: { iterations: 200, updateInterval: 10, fit: false },
  },
  interaction: { tooltipDelay: 100, keyboard: { enabled: true, bindToWindow: false, autoFocus: false } },
};

function showLegend() {
  const bands = BANDS.map(({ title }, i) => el("li", {}, swatch(`share-${i}`), title));
  $("#legend").append(el("li", {}, "Reserved share:"), ...bands, el("li", {}, el("i", { className: "down" }), "down"));
}

// Gives the data set these items, and touches only those that differ. Says whether any did.
function synchronise(dataSet, items) {
  const ids = new Set(items.map((item) => item.id));
  const removed = dataSet.remove(dataSet.getIds().filter((id) => !ids.has(id)));
  const stamped = items.map((item) => ({ ...item, stamp: JSON.stringify(item) }));
  const updated = dataSet.update(stamped.filter((item) => dataSet.get(item.id)?.stamp !== item.stamp));
  return removed.length + updated.length > 0;
}

export class TopologyMap {
  #topology = null;
  #quote = null;
  #seen = new Set();
  #positions = {};
  #scale = 1;
  #path = { nodes: [], edges: [] };
  #layingOut = false;
  #hostsChosen = false;

  constructor({ onFilter }) {
    showLegend();
    if (!window.vis) {
      setText($("#map-note"), "The map needs vis-network: install pyvis and restart the controller.");
      return;
    }
    this.nodes = new vis.DataSet();
    this.edges = new vis.DataSet();
    this.network = new vis.Network($("#map"), {}, OPTIONS);
    this.network.on("stabilizationIterationsDone", () => this.#laidOut());
    this.network.on("afterDrawing", (canvas) => this.#liftPath(canvas));
    this.network.on("resize", () => setTimeout(() => this.#fit())); // After its own change of zoom.
    this.network.on("zoom", () => this.#rescale());
    this.network.on("dragEnd", ({ nodes }) => nodes.length && this.#paint());
    this.network.on("click", ({ nodes: [node], edges: [edge] }) => {
      const item = node ? this.nodes.get(node) : edge && this.edges.get(edge);
      if (item?.filter) onFilter(item.filter);
    });
    $("#fit").onclick = () => this.#fit();
    $("#show-hosts").onchange = () => {
      this.#hostsChosen = true;
      this.#paint();
    };
  }

  // `quote` is the flow or preview whose path is marked, or null.
  update(topology, quote) {
    if (!this.network) return;
    this.#topology = topology;
    this.#quote = quote;
    if (!this.#hostsChosen) $("#show-hosts").checked = topology.hosts.length <= FEW;
    if (this.#layingOut) return;
    setText($("#map-note"), topology.switches.length ? "" : "No switch has connected.");
    const parts = [...topology.switches.map(({ dpid }) => dpid), ...cables(topology).keys()];
    if (parts.every((part) => this.#seen.has(part))) return this.#paintAndFollow();
    this.#seen = new Set(parts);
    this.#layingOut = true;
    setText($("#map-note"), "Laying out the network…");
    requestAnimationFrame(() => setTimeout(() => this.#layOut())); // The rest of the page is shown first.
  }

  #style() {
    const sheet = getComputedStyle(document.body);
    const colours = {};
    return {
      colour: (name) => (colours[name] ??= sheet.getPropertyValue(`--${name}`)),
      allHosts: $("#show-hosts").checked,
      scale: this.#scale,
    };
  }

  #layOut() {
    const { nodes, edges } = draw(this.#topology, null, { ...this.#style(), allHosts: false });
    if (!nodes.length) return this.#laidOut();
    this.nodes = new vis.DataSet(nodes);
    this.edges = new vis.DataSet(edges);
    this.network.setOptions({ physics: { enabled: true } });
    this.network.setData({ nodes: this.nodes, edges: this.edges });
  }

  #laidOut() {
    if (!this.#layingOut) return;
    this.#layingOut = false;
    this.network.setOptions({ physics: { enabled: false } });
    this.nodes.update(levelled(this.network.getPositions()));
    this.update(this.#topology, this.#quote);
    this.#fit();
  }

  // A crowded map zooms to each new path, and out again when there is none.
  #paintAndFollow() {
    const pathIds = () => this.#path.nodes.map(({ id }) => id);
    const before = pathIds().join();
    this.#paint();
    if (this.#crowded() && pathIds().join() !== before) this.#fit(pathIds());
  }

  #crowded() {
    return this.#topology.switches.length > FEW;
  }

  #paint() {
    if (this.#layingOut || !this.#topology) return;
    const style = this.#style();
    const { nodes, edges } = draw(this.#topology, this.#quote, style);
    Object.assign(this.#positions, this.network.getPositions());
    for (const node of nodes) if (!this.nodes.get(node.id)) Object.assign(node, this.#positions[node.id]);
    placeHosts(nodes, this.#topology.links, this.#positions, style.scale);
    this.#path = { nodes: nodes.filter((node) => node.onPath), edges: edges.filter((edge) => edge.onPath) };
    this.network.emit("_blockRedraw"); // Or each step below would redraw the whole map at once.
    const changed = [synchronise(this.nodes, nodes), synchronise(this.edges, edges)];
    this.network.emit("_allowRedraw");
    if (changed.includes(true)) this.network.emit("_requestRedraw");
  }

  // In a crowded map, veils everything and draws the path again on top. vis-network has no layers.
  #liftPath(canvas) {
    if (!this.#path.edges.length || this.#layingOut || !this.#crowded()) return;
    canvas.save();
    canvas.resetTransform();
    Object.assign(canvas, { globalAlpha: 0.75, fillStyle: this.#style().colour("panel") });
    canvas.fillRect(0, 0, canvas.canvas.width, canvas.canvas.height);
    canvas.restore();
    const { nodes, edges } = this.network.body;
    for (const { id } of this.#path.edges) edges[id]?.draw(canvas);
    for (const { id } of this.#path.nodes) nodes[id]?.draw(canvas).drawExternalLabel?.();
    for (const { id } of this.#path.edges) edges[id]?.drawArrows(canvas);
  }

  #fit(nodes = []) {
    this.network.fit({ nodes, maxZoomLevel: nodes.length ? LEGIBLE_ZOOM : MOST_ZOOM });
    this.#rescale();
  }

  // The scale goes in powers of two, because a change touches every edge.
  #rescale() {
    const scale = 2 ** Math.max(0, Math.round(Math.log2(LEGIBLE_ZOOM / this.network.getScale())));
    if (scale === this.#scale) return;
    this.#scale = scale;
    this.#paint();
  }
}
