// The topology panel. It is laid out again only for a switch or cable that it has never seen,
// so a failure and its repair leave everything where it was.

import { $, el, setText, swatch } from "./dom.js";
import { BANDS, cables, draw } from "./drawing.js";
import { levelled, placeHosts } from "./placement.js";

const FEW_HOSTS = 30;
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

// Gives the data set these items, and touches only those that differ from last time.
function synchronise(dataSet, items) {
  const ids = new Set(items.map((item) => item.id));
  dataSet.remove(dataSet.getIds().filter((id) => !ids.has(id)));
  const stamped = items.map((item) => ({ ...item, stamp: JSON.stringify(item) }));
  dataSet.update(stamped.filter((item) => dataSet.get(item.id)?.stamp !== item.stamp));
}

export class TopologyMap {
  #topology = null;
  #quote = null;
  #seen = new Set();
  #positions = {};
  #layingOut = false;
  #hostsChosen = false;

  constructor({ onFilter }) {
    showLegend();
    if (!window.vis) {
      setText($("#map-note"), "The map needs vis-network: install pyvis-optimized and restart the controller.");
      return;
    }
    this.nodes = new vis.DataSet();
    this.edges = new vis.DataSet();
    this.network = new vis.Network($("#map"), {}, OPTIONS);
    this.network.on("stabilizationIterationsDone", () => this.#laidOut());
    this.network.on("resize", () => this.#fit());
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
    if (!this.#hostsChosen) $("#show-hosts").checked = topology.hosts.length <= FEW_HOSTS;
    if (this.#layingOut) return;
    setText($("#map-note"), topology.switches.length ? "" : "No switch has connected.");
    const parts = [...topology.switches.map(({ dpid }) => dpid), ...cables(topology).keys()];
    if (parts.every((part) => this.#seen.has(part))) return this.#paint();
    this.#seen = new Set(parts);
    this.#layOut();
  }

  #style() {
    const sheet = getComputedStyle(document.body);
    return {
      colour: (name) => sheet.getPropertyValue(`--${name}`),
      allHosts: $("#show-hosts").checked,
      scale: Math.max(1, Math.sqrt(this.#topology.switches.length / 20)),
    };
  }

  #layOut() {
    const { nodes, edges } = draw(this.#topology, null, { ...this.#style(), allHosts: false });
    this.#layingOut = true;
    setText($("#map-note"), "Laying out the network…");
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

  #paint() {
    if (this.#layingOut || !this.#topology) return;
    const style = this.#style();
    const { nodes, edges } = draw(this.#topology, this.#quote, style);
    Object.assign(this.#positions, this.network.getPositions());
    for (const node of nodes) if (!this.nodes.get(node.id)) Object.assign(node, this.#positions[node.id]);
    placeHosts(nodes, this.#topology.links, this.#positions, style.scale);
    synchronise(this.nodes, nodes);
    synchronise(this.edges, edges);
  }

  #fit() {
    this.network.fit({ maxZoomLevel: 1.3 });
  }
}
