// The numbers that lookup.py packed, and the reader's choice among them. A place is a channel,
// region, parcel or pair; a row is a band or frequency; a cell is a place at one row and time.

import { $, capitalised, folded, least, mean, range, written } from "tools.js";

export const data = JSON.parse($("#data").textContent);
await unpack(data);

export const HEADS = {
  estimate: "Estimate",
  lower: "Lower",
  upper: "Upper",
  t: "t",
  df: "df",
  p: "p",
  p_corrected: "Corrected p",
  cluster: "Cluster",
  p_equivalent: "p of equivalence",
  d: "d",
  reliability: "Reliability",
  n_subjects: "Subjects",
  n_compared: "Values compared",
  n: "Values in the model",
  restored: "Restored",
};

// The choice: a measure, one of its effects, and the indices of a cell.
export let measure, effect, place, row, time;

// Gives each packed array within `part` its `values`.
async function unpack(part) {
  if (!part?.packed) {
    const inner = part && typeof part === "object" ? Object.values(part) : [];
    return await Promise.all(inner.filter((each) => typeof each === "object").map(unpack));
  }
  const text = atob(part.packed), bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const buffer = await new Response(stream).arrayBuffer();
  const words = new ({ uint8: Uint8Array, uint16: Uint16Array }[part.type] ?? Uint32Array)(buffer);
  for (let index = 1; index < words.length; index++) words[index] += words[index - 1];
  part.values = part.type === "float32" ? new Float32Array(buffer) : words;
}

export const decoded = (column, index) => column?.levels[column.values[index]] ?? NaN;
export const nRows = () => measure.bands.length;
export const nTimes = () => (measure.times ?? measure.windows ?? [0]).length;
export const isDense = () => Boolean(measure.freqs || measure.times);
export const places = () => range(measure.node.length);
export const cellAt = (p = place, r = row, t = time) => (p * nRows() + r) * nTimes() + t;
export const placeOf = (cell) => Math.floor(cell / nRows() / nTimes());
export const indicesOf = (
  cell,
) => [placeOf(cell), Math.floor(cell / nTimes()) % nRows(), cell % nTimes()];
export const cellsOf = (p) => range(nRows() * nTimes()).map((index) => cellAt(p, 0, 0) + index);
export const verdict = (cell) => effect.verdict.levels[effect.verdict.values[cell]];
export const isHit = (cell) => effect.verdict.values[cell] === 0;
export const number = (name, cell) =>
  name === "restored"
    ? decoded(measure.restored, placeOf(cell))
    : decoded(effect.numbers[name], cell);
// An omnibus test has no estimate, so its evidence is drawn.
export const shown = (cell) =>
  effect.isOmnibus ? -Math.log10(Math.max(number("p", cell), 1e-300)) : number("estimate", cell);
export const scale = () => effect.scales[measure.units[place]];

// Significant cells first, and then by p; on the cortex, by the estimate.
export function weakness(cell) {
  const p = number("p", cell);
  const own = effect.isBySize ? -Math.log(Math.abs(shown(cell)) + 1e-300) : Math.log(p + 1e-300);
  return Number.isNaN(p) ? Infinity : own - 1000 * isHit(cell);
}

export function placeName(p) {
  const first = measure.names[measure.node[p]], mark = measure.symmetry === "symmetric" ? "–" : "→";
  return measure.partner ? first + mark + measure.names[measure.partner[p]] : first;
}

export const rowName = (r) =>
  measure.freqs ? `${+measure.freqs[r].toPrecision(4)} Hz` : measure.bands[r];
export const timeName = (t) =>
  measure.times ? `${written(+measure.times[t].toFixed(4))} s` : measure.windows?.[t];
export const joined = (...parts) => parts.filter(Boolean).join(", ");
export const momentName = (r = row, t = time) =>
  joined((nRows() > 1 || measure.freqs) && rowName(r), timeName(t));
export const cellName = (cell) =>
  joined(placeName(placeOf(cell)), momentName(...indicesOf(cell).slice(1)));

export function columns() {
  const names = Object.keys(HEADS).filter((name) => name in effect.numbers);
  const own = { n_subjects: `${capitalised(measure.unitNoun)}s`, d: effect.dKind };
  if (measure.isClustered) own.p_corrected = "Cluster's p";
  if (measure.restored.levels.some(Boolean)) names.push("restored");
  return names.map((name) => [name, own[name] || HEADS[name]]);
}

// The chosen place's value for each of `points`, which are means of the measure's finest ones.
export function pointValues(points, r, t, means = measure.means) {
  const { low, step, codes } = means, count = points.members.length;
  const line = means.places.indexOf(place) * nRows() + r, own = points.level.map(() => []);
  points.members.forEach((point, index) => {
    const code = codes.values[(line * count + index) * means.nTimes + t];
    if (code) own[point]?.push(low.values[line] + step.values[line] * (code - 1));
  });
  return own.map(mean);
}

export function interval(values) {
  const known = values.filter(Number.isFinite), middle = mean(known), df = known.length - 1;
  const half = data.quantiles[df] * Math.sqrt(mean(known.map((v) => (v - middle) ** 2)) / df);
  return [middle, middle - half, middle + half];
}

// What the address holds, under the names of the columns of effects.csv.
export function address() {
  const named = {
    measure: measure.name,
    effect: effect.label,
    channel: measure.names[measure.node[place]],
    partner: measure.names[measure.partner?.[place]],
    band: !measure.freqs && nRows() > 1 ? measure.bands[row] : undefined,
    freq: measure.freqs?.[row],
    time: measure.times?.[time],
    time_window: measure.windows?.[time],
  };
  return Object.fromEntries(Object.entries(named).filter(([, value]) => value !== undefined));
}

// The places that have these names; for a pair, in the given order if it is held so.
function placesNamed(channel, partner) {
  const exact = (name) => measure.names.includes(name);
  const is = (node, name) =>
    exact(name) ? measure.names[node] === name : folded(measure.names[node]) === folded(name);
  const having = (first, second) =>
    places().filter((p) =>
      (!first || is(measure.node[p], first)) && (!second || is(measure.partner[p], second))
    );
  if (!measure.partner) return having(channel);
  const [forth, back] = [having(channel, partner), having(partner, channel)];
  return partner && forth.length ? forth : [...forth, ...back];
}

// For a name that the measure lacks, those that share the most pairs of letters with it.
function likeNames(typed) {
  const pairs = (text) => new Set(range(text.length + 1).map((i) => ` ${text} `.slice(i, i + 2)));
  const wanted = pairs(folded(typed ?? ""));
  const scores = measure.names.map((name) => {
    const own = pairs(folded(name));
    return 2 * [...own].filter((each) => wanted.has(each)).length / (own.size + wanted.size);
  });
  const best = Math.max(0.4, ...scores);
  if (!typed || measure.names.some((name) => folded(name) === folded(typed))) return [];
  return measure.names.filter((_, index) => scores[index] === best).slice(0, 4);
}

// What is not named goes to where the evidence is strongest. A name that is not held moves nothing.
export function choose(named) {
  const first = data.measures[data.first[0]], before = measure;
  measure = data.measures.find((each) => each.name === named.measure) ?? first;
  effect = measure.effects.find((each) => each.label === named.effect) ??
    measure.effects[measure === first ? data.first[1] : 0];
  const nearest = (axis, value) =>
    axis && value !== undefined ? least(range(axis.length), (i) => Math.abs(axis[i] - value)) : -1;
  const r = Math.max(
    nearest(measure.freqs, named.freq),
    measure.freqs ? -1 : measure.bands.indexOf(named.band),
  );
  const t = Math.max(
    nearest(measure.times, named.time),
    measure.windows?.indexOf(named.time_window) ?? -1,
  );
  const found = placesNamed(named.channel, named.partner);
  const fits = (cell) => (r < 0 || indicesOf(cell)[1] === r) && (t < 0 || indicesOf(cell)[2] === t);
  if (found.length || measure !== before) [place, row, time] = effect.peak;
  if (found.length && !(found.includes(place) && fits(cellAt()))) {
    const cells = found.map((p) => least(cellsOf(p).filter(fits), weakness));
    [place, row, time] = indicesOf(least(cells, weakness));
  }
  const unknown = [
    named.measure && named.measure !== measure.name && `the measure “${named.measure}”`,
    named.effect && named.effect !== effect.label && `the effect “${named.effect}”`,
    !found.length && `“${[named.channel, named.partner].filter(Boolean).join("–")}”`,
  ];
  const meant = [named.channel, named.partner].flatMap(likeNames).join(" or ");
  const advice = meant ? `Did you mean ${meant}?` : measure.thinned;
  const detail = joined(...unknown) && `This page does not hold ${joined(...unknown)}. ${advice}`;
  dispatchEvent(new CustomEvent("choice", { detail }));
}

export function move(p = place, r = row, t = time) {
  [place, row, time] = [p, r, t];
  dispatchEvent(new CustomEvent("choice"));
  remember();
}

export function ask(named) {
  choose(named);
  remember();
}

// Each look-up is a step that the browser's Back undoes.
function remember() {
  const isNew = JSON.stringify(history.state) !== JSON.stringify(address());
  history[isNew ? "pushState" : "replaceState"](
    address(),
    "",
    `#${new URLSearchParams(address())}`,
  );
}
