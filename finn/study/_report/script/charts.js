// The figures that Plotly draws. Each gives its traces, its layout, a caption and what a click does;
// or nothing, where it does not suit the choice.

import { capitalised, CHOSEN, mean, plain, range, wrapped, written } from "tools.js";
import {
  cellAt,
  cellName,
  data,
  effect,
  indicesOf,
  interval,
  isDense,
  isHit,
  joined,
  measure,
  momentName,
  move,
  nRows,
  nTimes,
  number,
  place,
  placeName,
  placeOf,
  places,
  pointValues,
  row,
  rowName,
  scale,
  shown,
  time,
  timeName,
  weakness,
} from "cells.js";

const MOST_LISTED = 40, GREY = "#8a929c";
const colour = (index) => data.colours[index % data.colours.length];
const line = (x, y, color, width = 1.5, more = {}) => (
  { x, y, mode: "lines", line: { color, width }, hoverinfo: "skip", showlegend: false, ...more }
);
const axisTitled = (text, more = {}) => ({
  title: { text: wrapped(text, 34), standoff: 8 },
  ...more,
});
// The choice is marked by shapes, which Plotly can move without working out the traces again.
const ring = (xanchor, yanchor) => ({
  ...{ type: "circle", xanchor, yanchor, xsizemode: "pixel", ysizemode: "pixel" },
  ...{ x0: -6, x1: 6, y0: -6, y1: 6, line: { color: CHOSEN, width: 3 } },
});
const images = {};

function namedTicks(names, most = 32) {
  const tickvals = range(names.length).filter((i) => i % Math.ceil(names.length / most) === 0);
  const short = (name) => name.length > 26 ? `${name.slice(0, 13)}…${name.slice(-12)}` : name;
  const tickfont = { size: tickvals.length > 20 ? 9 : 11 };
  return {
    tickvals,
    ticktext: tickvals.map((i) => plain(short(names[i]))),
    tickfont,
    zeroline: false,
  };
}

// The axis of a waveform or spectrum. Its `steps` are indices, with null between bands.
function curveAxis() {
  if (measure.times) {
    const steps = range(nTimes()), where = nRows() > 1 && rowName(row);
    return {
      values: measure.times,
      steps,
      at: (t) => [row, t],
      chosen: time,
      title: "Time (s)",
      where,
    };
  }
  const steps = range(nRows()).flatMap((r) =>
    r && measure.bands[r] !== measure.bands[r - 1] ? [null, r] : [r]
  );
  const where = timeName(time);
  return {
    values: measure.freqs,
    steps,
    at: (r) => [r, time],
    chosen: row,
    title: "Frequency (Hz)",
    where,
  };
}

// A line in its interval for each of `curves`: [name, colour, (value, lower, upper) at each x].
function curveTraces(x, curves) {
  return curves.flatMap(([name, color, triples]) => {
    const runs = [[]];
    triples.forEach((each, i) => Number.isFinite(each[1]) ? runs.at(-1).push(i) : runs.push([]));
    const loop = (near, far) =>
      runs.flatMap((run) => [...run.map(near), ...run.toReversed().map(far), null]);
    const ends = loop((i) => triples[i][1], (i) => triples[i][2]);
    const named = { name: plain(name), showlegend: curves.length > 1, hoverinfo: "x+y+name" };
    return [
      line(loop((i) => x[i], (i) => x[i]), ends, color, 0, {
        fill: "toself",
        fillcolor: `${color}30`,
      }),
      line(x, triples.map(([value]) => value), color, 1.6, named),
    ];
  });
}

// For each level of the effect: its name, its colour, and its mean and interval at each of `cells`.
function levelCurves(cells, means) {
  const points = effect.points[1];
  const values = cells.map((cell) => cell && pointValues(points, ...cell, means));
  return points.levels.map((name, level) => [
    name,
    colour(level),
    values.map((own) => own ? interval(own.filter((_, i) => points.level[i] === level)) : []),
  ]);
}

// A waveform or spectrum of tested cells. `curvesAt` gives the curves at a list of [row, time].
function curveFigure(curvesAt, label, caption) {
  const { values, steps, at, chosen, title, where } = curveAxis();
  const x = steps.map((step) => values[step] ?? null);
  const traces = curveTraces(x, curvesAt(steps.map((step) => step === null ? null : at(step))));
  const half = (values.at(-1) - values[0]) / Math.max(1, values.length - 1) / 2;
  const hits = steps.map((step) => step !== null && isHit(cellAt(place, ...at(step))));
  const bars = x.flatMap((value, i) =>
    hits[i]
      ? [...(hits[i - 1] ? [] : [value - half]), ...(hits[i + 1] ? [] : [value + half, null])]
      : []
  );
  traces.push(line(bars, bars.map(() => 0.015), "#c98a00", 6, { yaxis: "y2" }));
  const spans = range(bars.length / 3).map((i) =>
    [bars[3 * i] + half, bars[3 * i + 1] - half].map((end) => written(+end.toFixed(3))).join(" to ")
  );
  const listed = spans.length > 4 ? "" : `: ${spans.join(", ")} ${measure.times ? "s" : "Hz"}`;
  const found = spans.length
    ? `The bar marks what is ${measure.passing}${listed}.`
    : `Nothing here is ${measure.passing}.`;
  const mark = { type: "line", yref: "paper", y0: 0, y1: 1, line: { color: CHOSEN, width: 1 } };
  return {
    title: joined(effect.title, placeName(place), where),
    traces,
    layout: {
      xaxis: axisTitled(title, {
        range: [values[0], values.at(-1)],
        zeroline: Boolean(measure.times),
      }),
      yaxis: axisTitled(label, { hoverformat: ".3~g" }),
      yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
      hovermode: "x",
      shapes: [{ ...mark, x0: values[chosen], x1: values[chosen] }],
    },
    caption: `${caption} ${found} The green line is your choice.`,
    click: (point) => move(place, ...at(values.indexOf(point.x))),
  };
}

export function meansFigure() {
  if (!isDense() || !measure.means.places.includes(place)) return;
  const caption = `Means over ${measure.unitNoun}s, with 95% intervals.`;
  return curveFigure(levelCurves, measure.labels[measure.units[place]], caption);
}

// The conditions' time courses, with the time windows shaded.
export function waveformFigure() {
  if (!measure.course?.means.places.includes(place)) return;
  const { times, spans, means, hasIntervals, caption } = measure.course;
  const curves = levelCurves(times.map((_, t) => [row, t]), means).map((
    [name, color, triples],
  ) => [name, color, hasIntervals ? triples : triples.map(([value]) => [value])]);
  const shapes = spans.map(([x0, x1], t) => ({
    ...{ type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, layer: "below" },
    fillcolor: `${GREY}30`,
    line: { color: spans.length > 1 && t === time ? CHOSEN : `${GREY}80`, width: 1 },
    label: { text: plain(measure.windows[t]), textposition: "top center", yanchor: "bottom" },
  }));
  return {
    title: joined(effect.title, placeName(place), nRows() > 1 && rowName(row)),
    traces: curveTraces(times, curves),
    layout: {
      xaxis: axisTitled("Time (s)", { range: [times[0], times.at(-1)] }),
      yaxis: axisTitled(measure.labels[measure.units[place]], { hoverformat: ".3~g" }),
      hovermode: "x",
      shapes,
    },
    caption,
    click: ({ x }) => {
      const t = spans.findIndex(([start, stop]) => start <= x && x <= stop);
      if (t >= 0) move(place, row, t);
    },
  };
}

export function effectFigure() {
  if (!isDense()) return;
  const triple = (cell) => [shown(cell), number("lower", cell), number("upper", cell)];
  const curvesAt = (
    cells,
  ) => [["effect", "#7f8896", cells.map((at) => at ? triple(cellAt(place, ...at)) : [])]];
  const caption = effect.isOmnibus ? "The evidence." : "The effect, with its 95% interval.";
  const figure = curveFigure(curvesAt, scale().label, caption);
  figure.layout.yaxis.rangemode = "tozero";
  return figure;
}

// An image of `cells[y][x]`, outlined where significant. `signs` turns those of reversed pairs.
function heatmap(cells, x, { label, limit, is_signed: isSigned }, signs = () => 1) {
  const ramp = data.shades.slice(isSigned ? 0 : 30, -1), strokes = [];
  const edge = (i) =>
    ((x[i - 1] ?? 2 * x[0] - (x[1] ?? x[0] + 1)) +
      (x[i] ?? 2 * x[i - 1] - (x[i - 2] ?? x[0] - 1))) / 2;
  const hit = (j, i) => isHit(cells[j]?.[i]);
  for (const j of range(cells.length + 1)) {
    for (const i of range(x.length + 1)) {
      if (hit(j, i) !== hit(j - 1, i)) strokes.push([edge(i), j - 0.5, edge(i + 1), j - 0.5]);
      if (hit(j, i) !== hit(j, i - 1)) strokes.push([edge(i), j - 0.5, edge(i), j + 0.5]);
    }
  }
  const image = {
    type: "heatmap",
    x,
    z: cells.map((own, j) => own.map((cell, i) => signs(j, i) * shown(cell))),
    text: cells.map((own) => own.map((cell) => cell === undefined ? "" : plain(cellName(cell)))),
    hoverinfo: "text+z",
    zhoverformat: ".3~g",
    zmin: isSigned ? -limit : 0,
    zmax: limit,
    colorscale: ramp.map((shade, index) => [index / (ramp.length - 1), shade]),
    colorbar: {
      title: { text: wrapped(label, 42), side: "right" },
      thickness: 10,
      outlinewidth: 0,
      exponentformat: "e",
    },
  };
  const along = (axis) => strokes.flatMap((each) => [each[axis], each[axis + 2], null]);
  return {
    traces: [image, line(along(0), along(1), "black", cells.length > 30 ? 0.7 : 1.2)],
    xaxis: { range: [edge(0), edge(x.length)], zeroline: false },
    yrange: [-0.5, cells.length - 0.5],
    caption: `Outlined is what is ${measure.passing}. Grey was not tested.`,
    click: ({ pointIndex: [j, i] }) => cells[j][i] === undefined || move(...indicesOf(cells[j][i])),
  };
}

// A panel's image is made again only if it has other cells than before.
function keptHeatmap(panel, cells, ...more) {
  const key = JSON.stringify([measure.name, effect.label, cells[0], cells.length]);
  if (images[panel]?.key !== key) images[panel] = { key, ...heatmap(cells, ...more) };
  return { ...images[panel] };
}

export function imageFigure() {
  if (!measure.freqs || !measure.times) return;
  const cells = range(nRows()).map((r) => range(nTimes()).map((t) => cellAt(place, r, t)));
  const { xaxis, yrange, ...rest } = keptHeatmap("image", cells, measure.times, scale());
  const ticks = namedTicks(measure.freqs.map((freq) => `${+freq.toPrecision(3)}`), 8);
  return {
    ...rest,
    title: joined(effect.title, placeName(place)),
    layout: {
      shapes: [ring(measure.times[time], row)],
      xaxis: axisTitled("Time (s)", xaxis),
      yaxis: axisTitled("Frequency (Hz)", { ...ticks, range: yrange }),
      plot_bgcolor: data.shades.at(-1),
    },
  };
}

// All pairs as a matrix; or else all places along the waveform or spectrum.
export function overviewFigure() {
  if (measure.node.length < 3 || !(measure.partner || isDense())) return;
  let drawn, names, chosen, across, where;
  if (measure.partner) {
    const nodes = [...new Set([...measure.node, ...measure.partner])]
      .sort((a, b) => measure.names[a].endsWith("-rh") - measure.names[b].endsWith("-rh") || a - b);
    const at = (p) => [nodes.indexOf(measure.node[p]), nodes.indexOf(measure.partner[p])];
    const cells = nodes.map(() => nodes.map(() => undefined));
    for (const [p, [j, i]] of places().map(at).entries()) {
      cells[j][i] = cellAt(p);
      if (measure.symmetry !== "directed") cells[i][j] ??= cellAt(p);
    }
    const turns = measure.symmetry === "antisymmetric" && !effect.isOmnibus;
    const signs = (j, i) => turns && measure.node[placeOf(cells[j][i])] !== nodes[j] ? -1 : 1;
    drawn = keptHeatmap("overview", cells, range(nodes.length), scale(), signs);
    drawn.caption = `Every pair, with the first signal in the rows. ${drawn.caption}`;
    [names, chosen, where] = [
      nodes.map((node) => measure.names[node]),
      at(place).reverse(),
      momentName(),
    ];
    across = { ...namedTicks(names), tickangle: -90 };
  } else {
    const axis = curveAxis(),
      alike = places().filter((p) => measure.units[p] === measure.units[place]);
    const cells = alike.map((p) => axis.values.map((_, step) => cellAt(p, ...axis.at(step))));
    drawn = keptHeatmap("overview", cells, axis.values, scale());
    [names, chosen] = [alike.map(placeName), [axis.values[axis.chosen], alike.indexOf(place)]];
    [across, where] = [axisTitled(axis.title), axis.where];
  }
  return {
    ...drawn,
    title: joined(effect.title, `every ${measure.partner ? "pair" : measure.noun}`, where),
    layout: {
      shapes: [ring(...chosen)],
      xaxis: { ...across, ...drawn.xaxis },
      yaxis: { ...namedTicks(names), range: drawn.yrange.toReversed() },
      plot_bgcolor: data.shades.at(-1),
      height: 460,
    },
  };
}

// The places that are on no map, with their intervals.
export function placesFigure() {
  const others = places().filter((p) =>
    !measure.mapped[p] && (p === place || weakness(cellAt(p)) < Infinity)
  );
  if (others.length < (measure.mapped[place] ? 1 : 2)) return;
  const rank = (p) => p === place ? -Infinity : weakness(cellAt(p));
  const listed = others.toSorted((a, b) => rank(a) - rank(b)).slice(0, MOST_LISTED).sort((a, b) =>
    a - b
  );
  const cells = listed.map((p) => cellAt(p)),
    labels = new Set(listed.map((p) => effect.scales[measure.units[p]].label));
  const ends = cells.flatMap((cell) => [number("lower", cell), number("upper", cell), null]);
  const symbol = cells.map((cell) => isHit(cell) ? "circle" : "circle-open");
  const dots = {
    x: cells.map(shown),
    y: range(cells.length),
    mode: "markers",
    hoverinfo: "x+y",
    showlegend: false,
  };
  const lines = effect.isOmnibus ? "" : " Lines are 95% intervals.";
  const cut = others.length > listed.length
    ? ` These are the ${listed.length} strongest of ${others.length}.`
    : "";
  return {
    title: joined(effect.title, momentName()),
    traces: [
      line(ends, ends.map((_, index) => Math.floor(index / 3)), colour(0)),
      { ...dots, marker: { color: colour(0), size: 8, symbol } },
    ],
    layout: {
      shapes: listed.includes(place) ? [ring(shown(cellAt()) || 0, listed.indexOf(place))] : [],
      xaxis: axisTitled([...labels].join(" or "), { rangemode: "tozero" }),
      yaxis: {
        ...namedTicks(listed.map(placeName), MOST_LISTED),
        range: [listed.length - 0.4, -0.6],
      },
      height: 130 + 17 * listed.length,
    },
    caption: `Filled dots are ${measure.passing}.${lines}${cut}`,
    click: (point) => move(listed[point.y]),
  };
}

// With a `span`, the values are means over the chosen time and so many later ones.
export function subjectsFigure(span) {
  if (!measure.means.places.includes(place)) return;
  const [points] = effect.points;
  const steps = range(span + 1).map((step) => pointValues(points, row, time + step));
  const y = points.level.map((_, i) => mean(steps.map((own) => own[i])));
  const known = range(y.length).filter((i) => Number.isFinite(y[i])), { subjects } = measure;
  if (!known.length) return;
  const x = points.x ??
    points.level.map((level, i) =>
      level + 0.3 * ((points.subject[i] + 0.5) / subjects.length - 0.5)
    );
  const paths = Object.values(Object.groupBy(known, (i) => points.subject[i]))
    .flatMap((own) => [...own.sort((a, b) => x[a] - x[b]), null]);
  const traces = [line(paths.map((i) => x[i] ?? null), paths.map((i) => y[i] ?? null), GREY, 0.7)];
  const centres = [], digits = measure.means.codes.type === "uint8" ? 2 : 3; // as they were packed
  points.levels.forEach((name, level) => {
    const own = known.filter((i) => points.level[i] === level), centre = mean(own.map((i) => y[i]));
    traces.push({
      x: own.map((i) => x[i]),
      y: own.map((i) => y[i]),
      text: own.map((i) => plain(subjects[points.subject[i]])),
      name: plain(name),
      mode: "markers",
      marker: { color: colour(level), size: 7 },
      hoverinfo: "text+y",
      showlegend: Boolean(points.x) && points.levels.length > 1,
    });
    centres.push(`${name} ${written(+centre.toPrecision(digits))}`);
    if (!points.x) {
      traces.push(line([level - 0.3, level + 0.3], [centre, centre], colour(level), 3));
    } else if (own.length) {
      const over = (read) => mean(own.map(read)), offset = over((i) => points.deviations[i]);
      const dx = (i) => points.deviations[i] - offset, across = own.map((i) => x[i]);
      const slope = over((i) => dx(i) * y[i]) / over((i) => dx(i) ** 2);
      const ends = [Math.min(...across), Math.max(...across)];
      traces.push(
        line(ends, ends.map((end) => centre + slope * (end - mean(across))), colour(level), 3),
      );
    }
  });
  const levels = {
    tickvals: range(points.levels.length),
    ticktext: points.levels.map((name) => wrapped(name, 12)),
  };
  const dots = points.x ? points.dots : `Each ${measure.unitNoun}'s own value.`;
  const doubt = span
    ? "These means over time were not tested."
    : "A cell that was picked for its strength overstates the effect.";
  const told = (own) => own.map((i) => `${written(+y[i].toPrecision(digits))}`).join(" / ");
  return {
    title: `Each ${measure.unitNoun}, ${cellName(cellAt())}${
      span ? ` to ${timeName(time + span)}` : ""
    }`,
    traces,
    layout: {
      xaxis: { ...(points.x ? axisTitled(points.covariate) : levels), zeroline: false },
      yaxis: axisTitled(measure.labels[measure.units[place]], { hoverformat: ".3~g" }),
    },
    caption: `${dots} Plain means: ${centres.join("; ")}. ${doubt}`,
    values: [
      [capitalised(measure.unitNoun), ...points.levels],
      ...Object.entries(Object.groupBy(known, (i) => points.subject[i])).map(([subject, own]) => [
        subjects[subject],
        ...points.levels.map((_, level) => told(own.filter((i) => points.level[i] === level))),
      ]),
    ],
  };
}

export function plotted(figure, ink, paper) {
  const axis = {
    showgrid: false,
    showline: true,
    ticks: "outside",
    automargin: true,
    exponentformat: "e",
    zerolinecolor: `${GREY}80`,
  };
  const own = (name) => ({ ...axis, fixedrange: true, color: ink, ...figure.layout[name] });
  const layout = {
    height: 340,
    title: { text: wrapped(figure.title, 52), font: { size: 14 } },
    font: { family: "Helvetica, Arial, sans-serif", color: ink },
    margin: { l: 55, r: 10, t: 45, b: 45 },
    legend: { orientation: "h", y: 0, yref: "container", yanchor: "bottom" },
    paper_bgcolor: paper,
    plot_bgcolor: paper,
    ...figure.layout,
    xaxis: own("xaxis"),
    yaxis: own("yaxis"),
  };
  return { data: figure.traces, layout, config: { displayModeBar: false } };
}
