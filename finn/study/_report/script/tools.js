// Small tools. Users' names reach the page only as text, or through `plain`.

export const CHOSEN = "#00b050";
export const $ = (selector, parent = document) => parent.querySelector(selector);
export const on = (selector, type, handle) => $(selector).addEventListener(type, handle);
export const range = (count) => Array.from({ length: count }, (_, index) => index);
export const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;
export const least = (items, key) =>
  items.reduce((best, each) => key(each) < key(best) ? each : best);
export const capitalised = (text) => text[0].toUpperCase() + text.slice(1);
export const folded = (text) => text.trim().toLowerCase().replaceAll("−", "-");
// Plotly reads tags and entities in every text.
export const plain = (text) =>
  text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
export const wrapped = (text, width) =>
  text.match(new RegExp(`\\S.{0,${width}}(?=\\s|$)|\\S+`, "g"))?.map(plain).join("<br>") ?? "";

export function written(value, name) {
  if (!Number.isFinite(value)) return "";
  const isSigned = ["estimate", "lower", "upper", "t", "d"].includes(name);
  const isTiny = value !== 0 && Math.abs(value) < 1e-4;
  const digits = isSigned && Math.abs(value) < 1000 ? value.toPrecision(3) : String(value);
  const text = isTiny ? value.toExponential(2) : digits;
  return (isSigned && value > 0 ? "+" : "") + text.replaceAll("-", "−");
}

export function element(tag, attributes = {}, ...children) {
  const isShape = tag === "path" || tag === "title";
  const made = document.createElementNS(
    isShape ? "http://www.w3.org/2000/svg" : "http://www.w3.org/1999/xhtml",
    tag,
  );
  set(made, attributes).append(...children);
  return made;
}

export function set(target, attributes) {
  for (const [name, value] of Object.entries(attributes)) target.setAttribute(name, value);
  return target;
}
