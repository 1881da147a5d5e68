// Heads, cortices and networks: the blank maps of figures.svg, painted for the choice.

import { $, CHOSEN, element, range, set, written } from "tools.js";
import {
  address,
  ask,
  cellAt,
  cellName,
  data,
  decoded,
  effect,
  isHit,
  joined,
  measure,
  momentName,
  move,
  place,
  places,
  shown,
  verdict,
  weakness,
} from "cells.js";

const MOST_FAINT = 100;

function blankMap(name, title, { label, limit, is_signed: isSigned }) {
  const svg = $(`#map-${name}`).content.firstElementChild.cloneNode(true);
  for (const [part, text] of [[".title", title], [".label", label]]) {
    set($(part, svg), { "font-size": Math.min(part === ".title" ? 13 : 11, 780 / text.length) })
      .textContent = text;
  }
  $(".low", svg).textContent = written(isSigned ? -limit : 0);
  $(".high", svg).textContent = written(limit);
  $(".signed", svg).setAttribute("display", isSigned ? "inline" : "none");
  $(".unsigned", svg)?.setAttribute("display", isSigned ? "none" : "inline");
  return set(svg, { "aria-label": title });
}

function paintTile(svg, node, share, isMarked, text) {
  const [tile, label] = svg.querySelectorAll(`[data-node="${node}"]`);
  if (!tile) return;
  const shade = Number.isNaN(share) ? -1 : Math.round(30 + 30 * Math.max(-1, Math.min(1, share)));
  tile.setAttribute("fill", data.shades.at(shade));
  $("title", tile).textContent = text;
  $("circle", label).setAttribute(
    "r",
    isMarked ? 0.3 * label.parentNode.getAttribute("font-size") : 0,
  );
  set($("text", label), { fill: Math.abs(share) > 0.6 ? "#fff" : "#000" });
}

function outlineTile(svg, node) {
  const d = $(`path[data-node="${node}"]`, svg)?.getAttribute("d") ?? "";
  $(".edges", svg).append(
    element("path", { d, stroke: CHOSEN, "stroke-width": 3.5, "pointer-events": "none" }),
  );
}

export function mapFigure() {
  if (!effect.mapScale) return;
  const svg = blankMap(
    data.measures.indexOf(measure),
    joined(effect.title, momentName() || measure.bands[0], measure.seed && `seed ${measure.seed}`),
    effect.mapScale,
  );
  const told = (cell) =>
    `${cellName(cell)}: ${written(+shown(cell).toPrecision(3), "estimate")} ${verdict(cell)}`;
  if (measure.partner) return paintNetwork(svg, told);
  for (const p of places()) {
    paintTile(
      svg,
      measure.node[p],
      shown(cellAt(p)) / effect.mapScale.limit,
      isHit(cellAt(p)),
      told(cellAt(p)),
    );
  }
  outlineTile(svg, measure.node[place]);
  return {
    svg,
    caption:
      `Dots are ${measure.passing}. Grey was not tested, and your choice has a green border.`,
    click: ({ node }) => measure.node.includes(+node) && move(measure.node.indexOf(+node)),
  };
}

function paintNetwork(svg, told) {
  const tested = places().filter((p) => weakness(cellAt(p)) < Infinity);
  const hits = tested.filter((p) => isHit(cellAt(p))),
    ends = (p) => [measure.node[p], measure.partner[p]];
  const strongest = (hits.length ? hits : tested).toSorted((a, b) =>
    weakness(cellAt(a)) - weakness(cellAt(b))
  )
    .slice(0, hits.length ? data.mostEdges : 10);
  const nodes = new Map(
    [...svg.querySelectorAll(".nodes > g")].map((each) => [+each.dataset.node, each]),
  );
  const edge = (p, style) => {
    const [from, to] = ends(p).map((node) => nodes.get(node).transform.baseVal[0].matrix);
    const length = Math.hypot(to.e - from.e, to.f - from.f);
    const transform = `translate(${from.e} ${from.f}) rotate(${
      Math.atan2(to.f - from.f, to.e - from.e) * 180 / Math.PI
    })`;
    const d = measure.symmetry === "symmetric" ? `M0 0H${length}` : `M0-2H${length - 7}l-11-5`;
    return element(
      "path",
      { d, transform, "data-place": p, ...style },
      element("title", {}, told(cellAt(p))),
    );
  };
  const own = (p, value = shown(cellAt(p))) => ({
    stroke: data.shades.at(Number.isNaN(value) ? -1 : value < 0 ? 8 : 52),
    "stroke-width": 0.8 + 3 * Math.min(1, Math.abs(value || 0) / effect.mapScale.limit),
    "stroke-dasharray": isHit(cellAt(p)) ? "none" : "3 6",
  });
  const others = strongest.filter((p) => p !== place).reverse().map((p) => edge(p, own(p)));
  const halo = edge(place, { stroke: CHOSEN, "stroke-width": 9, opacity: 0.6 });
  const weaker = hits.length > MOST_FAINT ? [] : hits.filter((p) => !strongest.includes(p));
  const faint = weaker.map((p) => edge(p, { ...own(p), "stroke-width": 0.7, opacity: 0.5 }));
  $(".edges", svg).append(...faint, ...others, halo, edge(place, own(place)));

  const degrees = measure.names.map(() => 0);
  for (const node of hits.flatMap(ends)) degrees[node]++;
  const hubs = [...nodes.keys()].filter((node) => degrees[node]).sort((a, b) =>
    degrees[b] - degrees[a]
  ).slice(0, 5);
  for (const [node, shape] of nodes) {
    const radius = 2 + 7 * Math.sqrt(degrees[node] / Math.max(4, ...degrees));
    set($("circle", shape), { r: radius });
    $("title", shape).textContent = `${measure.names[node]}: degree ${degrees[node]}`;
    set($("text", shape), { y: -2 - radius });
  }
  // A name that would lie on an earlier one is left to the caption.
  const taken = [], [width, height] = data.nameSize;
  for (const node of new Set([...ends(place), ...hubs])) {
    const { e, f } = nodes.get(node).transform.baseVal[0].matrix;
    if (taken.some(([x, y]) => Math.abs(x - e) < width && Math.abs(y - f) < height)) continue;
    $("text", nodes.get(node)).removeAttribute("display");
    taken.push([e, f]);
  }
  const most = [...new Set([...hubs, ...ends(place)])].map((node) =>
    `${measure.names[node]} ${degrees[node]}`
  ).join(", ");
  const cut = strongest.length < hits.length
    ? `The ${strongest.length} strongest are ${
      faint.length ? "bold" : "drawn"
    }, and the table lists all. `
    : "";
  const caption = hits.length
    ? `Pairs ${measure.passing}: ${hits.length}. ${cut}` +
      `A node's size is its degree, the number of such pairs that it is in: ${most}.`
    : `No pair is ${measure.passing}. Dashes show the strongest.`;
  const arrows = measure.symmetry === "symmetric" ? "" : " Arrows start at the first signal.";
  return {
    svg,
    caption:
      `${caption}${arrows} Your choice is green. A click on a node gives its strongest pair.`,
    click: ({ node, place: pair }) =>
      pair ? move(+pair) : ask({ ...address(), channel: measure.names[node], partner: "" }),
  };
}

// What leaks into the chosen parcel, or into one of the chosen pair.
export function leakageFigure(end) {
  const name = measure.names[measure[end]?.[place]], { names, shares } = data.leakage ?? {};
  if (!measure.hasLeakage || !names.includes(name)) return;
  const own = names.map((_, node) => decoded(shares, names.indexOf(name) * names.length + node));
  const limit = Math.max(...own), told = (node) => `${names[node]} ${own[node].toFixed(1)}%`;
  const svg = blankMap("leakage", `What leaks into ${name}`, {
    label: "Share of its power (%)",
    limit,
  });
  own.forEach((share, node) => paintTile(svg, node, share / limit, false, told(node)));
  outlineTile(svg, names.indexOf(name));
  const sources = range(names.length).sort((a, b) => own[b] - own[a]).slice(0, 5);
  const other = measure.names[measure[end === "node" ? "partner" : "node"]?.[place]];
  const shared = names.includes(other) ? ` From its partner: ${told(names.indexOf(other))}.` : "";
  return {
    svg,
    caption: `Its power arises most in ${sources.map(told).join(", ")}. ` +
      `Its own share is ${own[names.indexOf(name)].toFixed(1)}%.${shared}`,
    click: ({ node }) => ask({ ...address(), [end === "node" ? "channel" : end]: names[node] }),
  };
}
