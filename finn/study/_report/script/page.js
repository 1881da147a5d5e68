// The look-up: its controls, the address, and the panels of the figures.

import { $, capitalised, element, folded, on, range, set, written } from "tools.js";
import {
  address,
  ask,
  cellAt,
  cellName,
  choose,
  columns,
  data,
  effect,
  joined,
  measure,
  move,
  nRows,
  nTimes,
  number,
  place,
  row,
  rowName,
  scale,
  time,
  timeName,
  verdict,
} from "cells.js";
import { drawTable } from "table.js";
import {
  effectFigure,
  imageFigure,
  meansFigure,
  overviewFigure,
  placesFigure,
  plotted,
  subjectsFigure,
  waveformFigure,
} from "charts.js";
import { leakageFigure, mapFigure } from "maps.js";

const { Plotly } = globalThis;
const choice = $("#choice").elements;
const FIGURES = {
  waveform: waveformFigure,
  image: imageFigure,
  means: meansFigure,
  map: mapFigure,
  effect: effectFigure,
  places: placesFigure,
  subjects: () => subjectsFigure(+choice.span.value),
  overview: overviewFigure,
  leakage: () => leakageFigure("node"),
  "partner-leakage": () => leakageFigure("partner"),
};
const current = {};
let waiting = [], timer;

function followAddress() {
  const isLookUp = location.hash.includes("=");
  const named = isLookUp ? Object.fromEntries(new URLSearchParams(location.hash.slice(1))) : {};
  if (isLookUp || history.state || !measure) choose(isLookUp ? named : history.state ?? {});
  history.replaceState(address(), "");
  if (!isLookUp) return;
  $("#lookup").focus({ preventScroll: true });
  $("#lookup").scrollIntoView();
}

function offer(select, label, texts, index) {
  if (select.dataset.texts !== JSON.stringify(texts)) {
    select.dataset.texts = JSON.stringify(texts);
    select.replaceChildren(...texts.map((text, value) => new Option(text ?? "", value)));
  }
  select.value = index;
  select.previousSibling.textContent = label;
  select.parentElement.hidden = texts.length < 2;
}

function drawControls() {
  const { measures } = data, { effects } = measure, named = address();
  offer(choice.measure, "Measure", measures.map((each) => each.title), measures.indexOf(measure));
  offer(choice.effect, "Effect", effects.map((each) => each.title), effects.indexOf(effect));
  offer(choice.row, measure.freqs ? "Frequency" : "Band", range(nRows()).map(rowName), row);
  offer(choice.time, measure.windows ? "Time window" : "Time", range(nTimes()).map(timeName), time);
  // A name stays in the field into which it was typed, though its pair is held the other way round.
  const ends = [named.channel, named.partner ?? ""], fields = [choice.channel, choice.partner];
  const typed = fields.indexOf(document.activeElement);
  if (typed >= 0 && measure.partner && folded(fields[typed].value) === folded(ends[1 - typed])) {
    ends.reverse();
  }
  [choice.channel.value, choice.partner.value] = ends;
  choice.channel.previousSibling.textContent = capitalised(measure.noun);
  choice.channel.size = choice.partner.size = Math.min(
    26,
    Math.max(8, ...measure.names.map((name) => name.length + 2)),
  );
  choice.partner.parentElement.hidden = !measure.partner;
  $("#names").replaceChildren(...measure.names.map((name) => new Option(name)));
  const { channel, ...others } = named;
  const keywords = Object.entries(others).map(([key, value]) => `${key}=${JSON.stringify(value)}`);
  $("#call").textContent = `load_result(folder).plot(${
    joined(JSON.stringify(channel), ...keywords)
  })`;
  const later = measure.times && !measure.thinned ? range(nTimes()).slice(time + 1) : [];
  const span = Math.min(later.length, +choice.span.value);
  offer(choice.span, "Mean up to", ["(no mean)", ...later.map(timeName)], span);
  $("#hint").hidden = !measure.times;
  $("#windows-hint").hidden = !measure.windows || Boolean(measure.course);
  $("#regions-hint").hidden = measure.noun !== "region";
  $("#thinned").textContent = measure.thinned;
}

function drawAnswer() {
  const cell = cellAt();
  $("#answer p").textContent = `${effect.title} at ${cellName(cell)}: ${verdict(cell)}`;
  const entries = columns().filter(([name]) => written(number(name, cell))).map(([name, head]) =>
    element(
      "div",
      {},
      element("dt", {}, name === "estimate" ? scale().label : head),
      element("dd", { "data-name": name }, written(number(name, cell), name)),
    )
  );
  $("#answer dl").replaceChildren(...entries);
}

function draw(problem) {
  $("#problem").hidden = !problem;
  $("#problem").textContent = problem ?? "";
  drawControls();
  drawAnswer();
  drawTable();
  for (const [name, make] of Object.entries(FIGURES)) {
    $(`#${name}-panel`).hidden = !(current[name] = make());
  }
  waiting = Object.keys(current).filter((name) => current[name]);
  $("#lookup .figures").ariaBusy = true;
  // What is in sight comes at once, and the rest after the page has been painted.
  const isInSight = (name) => {
    const { top, bottom } = $(`#${name}-panel`).getBoundingClientRect();
    return top < innerHeight && bottom > 0;
  };
  waiting.filter(isInSight).forEach(drawPanel);
  requestAnimationFrame(drawWaiting);
  const lines = (current.subjects?.values ?? []).map((own, index) =>
    element(
      "tr",
      {},
      ...own.map((text, column) =>
        element(index ? "td" : "th", { class: column ? "number" : "" }, text)
      ),
    )
  );
  $("#subjects-panel table").replaceChildren(...lines);
}

function drawWaiting() {
  clearTimeout(timer);
  $("#lookup .figures").ariaBusy = waiting.length > 0;
  timer = setTimeout(() => {
    if (!waiting.length) return;
    drawPanel(waiting[0]);
    drawWaiting();
  }, 20);
}

function drawPanel(name) {
  waiting = waiting.filter((each) => each !== name);
  const figure = current[name], box = $(`#${name}-panel div`);
  $(`#${name}-panel figcaption span`).textContent = figure.caption;
  if (figure.svg) return box.replaceChildren(figure.svg);
  const { color, backgroundColor } = getComputedStyle(document.body);
  const whole = plotted(figure, color, backgroundColor), isNew = !box.on;
  whole.layout.width = box.clientWidth || undefined;
  Plotly.react(set(box, { role: "img", "aria-label": figure.title }), whole);
  if (isNew) box.on("plotly_click", ({ points }) => current[name].click?.(points[0]));
}

async function save(name) {
  const figure = current[name],
    size = { format: "svg", width: 520, height: figure.layout?.height ?? 340 };
  const href = figure.svg
    ? `data:image/svg+xml,${encodeURIComponent(new XMLSerializer().serializeToString(figure.svg))}`
    : await Plotly.toImage(plotted(figure, "black", "white"), size);
  const words = [...Object.values(address()), name].join("-").replace(/[^\p{L}\p{N}.-]+/gu, "-");
  element("a", { href, download: `${words.slice(-120)}.svg` }).click();
}

async function copyMethods() {
  const text = $("#for-the-paper");
  getSelection().selectAllChildren(text);
  const isCopied = await navigator.clipboard?.writeText(text.innerText).then(
    () => true,
    () => false,
  );
  $("#copy + span").textContent = isCopied ? "Copied." : "It is selected: press Ctrl+C or ⌘C.";
}

function listen() {
  const typed = () => {
    const [channel, partner] = [choice.channel.value, choice.partner.value];
    // No channel is its own partner, so that name alone counts.
    ask({ ...address(), channel, partner: folded(channel) === folded(partner) ? "" : partner });
  };
  const changes = {
    measure: () => {
      const { name, effects, names } = data.measures[choice.measure.value], { channel } = address();
      const label = effects.find((each) => each.label === effect.label)?.label;
      ask({ measure: name, effect: label, channel: names.includes(channel) ? channel : "" });
    },
    effect: () => ask({ ...address(), effect: measure.effects[choice.effect.value].label }),
    channel: typed,
    partner: typed,
    span: () => draw(),
    row: () => move(place, +choice.row.value),
    time: () => move(place, row, +choice.time.value),
  };
  on("#choice", "change", ({ target }) => changes[target.name]());
  on("#lookup", "submit", (event) => event.preventDefault());
  on("#strongest", "click", () => move(...effect.peak));
  on("#copy", "click", copyMethods);
  for (const name of Object.keys(FIGURES)) {
    on(`#${name}-panel button`, "click", () => save(name));
    on(`#${name}-panel div`, "click", ({ target }) => {
      const shape = target.closest("[data-node], [data-place]");
      if (shape) current[name].click(shape.dataset);
    });
  }
  addEventListener("choice", ({ detail }) => draw(detail));
  addEventListener("hashchange", followAddress);
  let width = $("#lookup").clientWidth;
  new ResizeObserver(() => {
    const before = width;
    width = $("#lookup").clientWidth; // 0 in print
    if (width && width !== before) requestAnimationFrame(() => draw());
  }).observe($("#lookup"));
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => draw());
}

listen();
followAddress();
document.body.dataset.ready = performance.now();
