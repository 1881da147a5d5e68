// The table of all cells, which can be searched, filtered and sorted.

import { $, element, folded, least, on, range, written } from "tools.js";
import {
  cellAt,
  cellName,
  cellsOf,
  columns,
  effect,
  HEADS,
  indicesOf,
  isDense,
  isHit,
  measure,
  momentName,
  move,
  nRows,
  nTimes,
  number,
  placeName,
  placeOf,
  places,
  row,
  time,
  verdict,
  weakness,
} from "cells.js";

const ROWS_AT_FIRST = 70;
// The minor columns give way where room is short, as the chosen cell's numbers stand above anyway.
const MINOR = ["t", "df", "cluster", "reliability", "n_compared", "n", "restored"];
const classOf = (name) => MINOR.includes(name) ? "number minor" : name in HEADS ? "number" : "";
const filter = $("#filter").elements;
const table = { by: "verdict", sign: 1, length: ROWS_AT_FIRST, key: null, cells: [] };

function listedCells() {
  const rows = isDense() ? filter.rows.value : "all", result = filter.result.value;
  const words = folded(filter.search.value).split(/[\s,]+/).filter(Boolean);
  const moments = range(nRows() * nTimes()).map((cell) =>
    folded(momentName(...indicesOf(cell).slice(1)))
  );
  const cells = places().flatMap((p) => {
    const name = folded(placeName(p)).replace(/[–→]/, "-");
    const lacking = words.filter((word) => !name.includes(word.replace(/[–→]/, "-")));
    const own = (rows === "moment" ? [cellAt(p)] : cellsOf(p)).filter((cell) =>
      lacking.every((word) => moments[cell % moments.length].includes(word)) &&
      (result === "all" || Math.min(3, effect.verdict.values[cell]) === +result)
    );
    return rows === "strongest" && own.length ? [least(own, weakness)] : own;
  });
  if (table.by === "name") {
    const collator = new Intl.Collator(undefined, { numeric: true });
    const rank = [], order = places().sort((a, b) => collator.compare(placeName(a), placeName(b)));
    order.forEach((p, index) => rank[p] = index);
    return cells.sort((a, b) => table.sign * (rank[placeOf(a)] - rank[placeOf(b)] || a - b));
  }
  const key = (cell) =>
    table.by === "verdict" ? Math.min(weakness(cell), 1) : number(table.by, cell);
  // Empty cells stay last in both directions.
  return cells.sort((a, b) =>
    Number.isNaN(key(a)) - Number.isNaN(key(b)) || table.sign * (key(a) - key(b))
  );
}

export function drawTable() {
  const moment = filter.rows.value === "moment" && [row, time];
  const key = JSON.stringify([
    [measure.name, effect.label, table.by, table.sign, table.length, moment],
    [...filter].map((control) => control.value),
  ]);
  if (key !== table.key) {
    Object.assign(table, { key, cells: listedCells() });
    fillTable();
  }
  const { classList, parentElement: box } = $("#cells");
  classList.remove("narrow");
  classList.toggle("narrow", box.scrollWidth > box.clientWidth);
  for (const line of $("#cells tbody").rows) line.ariaCurrent = +line.dataset.cell === cellAt();
}

function fillTable() {
  const own = columns(), hasUnits = new Set(measure.units).size > 1;
  const focused = document.activeElement.dataset.by;
  const heads = [["name", "Where"], ...own, ["verdict", "Result"]].map(([name, head]) => {
    const sort = name !== table.by ? "none" : table.sign > 0 ? "ascending" : "descending";
    const button = element("button", { "data-by": name }, head);
    return element("th", { class: classOf(name), "aria-sort": sort }, button);
  });
  const lines = table.cells.slice(0, table.length).map((cell) => {
    const unit = hasUnits ? ` (${measure.units[placeOf(cell)]})` : "";
    return element(
      "tr",
      { "data-cell": cell, class: isHit(cell) ? "hit" : "" },
      element("td", {}, element("button", {}, cellName(cell)), unit),
      ...own.map(([name]) =>
        element("td", { class: classOf(name) }, written(number(name, cell), name))
      ),
      element("td", {}, verdict(cell)),
    );
  });
  $("#cells thead tr").replaceChildren(...heads);
  $("#cells tbody").replaceChildren(...lines);
  $(`#cells [data-by="${focused}"]`)?.focus();
  $("#table-title").textContent = `${effect.title}: ${effect.finding}`;
  $("#count").textContent = `${lines.length} of ${table.cells.length.toLocaleString("en")} rows.`;
  $("#more").hidden = lines.length === table.cells.length;
  filter.rows.parentElement.hidden = !isDense();
}

on("#filter", "input", () => {
  table.length = ROWS_AT_FIRST;
  drawTable();
});
on("#more", "click", () => {
  table.length += 5 * ROWS_AT_FIRST;
  drawTable();
});
on("#cells", "click", ({ target }) => {
  const { by } = target.dataset, cell = target.closest("tr")?.dataset.cell;
  if (by) {
    Object.assign(table, { by, sign: by === table.by ? -table.sign : 1 });
    drawTable();
  } else if (cell) {
    move(...indicesOf(+cell));
    $("#lookup").scrollIntoView();
  }
});
