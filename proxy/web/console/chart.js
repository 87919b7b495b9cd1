// Usage per day, as bars stacked by tenant.

import { $, count, day, duration, element, showFigure, sum, unitOf, write } from "./format.js";

const DAYS = 30;
const NAMED_TENANTS = 4;
let picked = DAYS - 1;

export function daysUntil(time) {
  const daysAgo = (amount) => new Date(Date.parse(time) - amount * 86_400_000);
  return Array.from({ length: DAYS }, (_, i) => daysAgo(DAYS - 1 - i).toISOString().slice(0, 10));
}

export function showUsage(days, rows) {
  const byDay = Map.groupBy(rows, (row) => row.day);
  const tenants = [...Map.groupBy(rows, (row) => row.tenant)]
    .sort(([, a], [, b]) => seconds(b) - seconds(a))
    .map(([name]) => name);
  const named = tenants.slice(0, NAMED_TENANTS);
  const seriesOf = (row) => (named.includes(row.tenant) ? named.indexOf(row.tenant) : NAMED_TENANTS);
  const top = roundUp(Math.max(...[...byDay.values()].map(seconds), 2));

  const columns = days.map((date) => {
    const own = byDay.get(date) ?? [];
    const column = element("li");
    column.ariaLabel = `${day(date)}: ${duration(seconds(own))} in ${describe(own)}`;
    for (const [series, part] of [...Map.groupBy(own, seriesOf)].sort(([a], [b]) => a - b)) {
      if (!seconds(part)) continue;
      const bar = column.appendChild(element("i", "", { series }));
      bar.style.height = `${(100 * seconds(part)) / top}%`;
    }
    column.append(element("time", day(date)));
    return column;
  });
  $("days").replaceChildren(...columns);
  $("scale").replaceChildren(...[0, top / 2, top].map((mark) => element("span", duration(mark, top))));
  const others = tenants.length - named.length;
  const legend = others ? [...named, count(others, "other")] : named;
  $("legend").replaceChildren(...legend.map((name, series) => element("li", name, { series })));
  showFigure("used", duration(seconds(rows)), describe(rows));
  pick(picked);
}

const seconds = (rows) => sum(rows, (row) => row.seconds);

/** Estimates are in no bar and no total, and are named with their bounds. */
function describe(rows) {
  const total = (column) => sum(rows, (row) => row[column]);
  const exact = count(total("sessions"), "session");
  if (!total("open_sessions")) return exact;
  const [least, most] = [total("open_min_seconds"), total("open_max_seconds")];
  const bounds = `${duration(least, most)} to ${duration(most)}`;
  return `${exact}, and ${total("open_sessions")} estimated at ${bounds}`;
}

/** The top of the scale: a round figure whose half is round too. */
function roundUp(highest) {
  const [unit] = unitOf(highest);
  const magnitude = unit * 10 ** Math.floor(Math.log10(highest / unit));
  return magnitude * [1, 2, 3, 4, 6, 8, 10].find((step) => step * magnitude >= highest);
}

function pick(position) {
  const columns = [...$("days").children];
  if (!columns[position]) return;
  picked = position;
  columns.forEach((column, i) => column.classList.toggle("picked", i === picked));
  write($("reading"), columns[picked].ariaLabel);
}

$("days").addEventListener("pointerover", ({ target }) => {
  pick([...$("days").children].indexOf(target.closest("li")));
});
$("days").addEventListener("keydown", (event) => {
  const position = { ArrowLeft: picked - 1, ArrowRight: picked + 1, Home: 0, End: DAYS - 1 }[event.key];
  if (position === undefined) return;
  event.preventDefault();
  pick(position);
});
