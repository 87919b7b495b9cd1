// Figures as text, and text into the page. Nothing here or elsewhere writes HTML.

const DAY = new Intl.DateTimeFormat("en", { month: "short", day: "numeric", timeZone: "UTC" });

export const $ = (id) => document.getElementById(id);
export const day = (time) => DAY.format(new Date(time));
export const moment = (time) => time.slice(0, 19).replace("T", " ");
export const sum = (items, figure) => items.reduce((total, item) => total + figure(item), 0);
export const number = (value) => value.toLocaleString("en", { maximumFractionDigits: 1 });
export const count = (amount, noun) => `${number(amount)} ${noun}${amount === 1 ? "" : "s"}`;

export function unitOf(seconds) {
  return seconds >= 7200 ? [3600, "h"] : seconds >= 120 ? [60, "min"] : [1, "s"];
}

/** In the unit that suits `like`, so that two figures can be compared at a glance. */
export function duration(seconds, like = seconds) {
  const [size, name] = unitOf(like);
  return `${number(seconds / size)} ${name}`;
}

export function clock(seconds) {
  const [hours, minutes, rest] = [seconds / 3600, (seconds / 60) % 60, seconds % 60].map(Math.floor);
  const two = (part) => String(part).padStart(2, "0");
  return hours ? `${hours}:${two(minutes)}:${two(rest)}` : `${minutes}:${two(rest)}`;
}

/** Text that has not changed is left alone, so a selection survives a refresh. */
export function write(node, text) {
  if (node.textContent !== (text ?? "")) node.textContent = text;
}

export function element(tag, text = "", data = {}) {
  const node = document.createElement(tag);
  node.textContent = text;
  Object.assign(node.dataset, data);
  return node;
}

export const copyOf = (template) => $(template).content.firstElementChild.cloneNode(true);

/** Writes each text into the descendant that has its name as a class. */
export function fill(node, texts) {
  for (const [name, text] of Object.entries(texts)) write(node.querySelector(`.${name}`), text);
  return node;
}

export function showFigure(id, text, note, tone = "") {
  write($(id), text);
  write($(`${id}-note`), note);
  $(id).dataset.tone = tone;
}
