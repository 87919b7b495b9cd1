// Signs in, keeps the board fresh, and ends sessions. The key lives in this module and nowhere else.

import { daysUntil, showUsage } from "./chart.js";
import { $, duration, write } from "./format.js";
import { showBudgets, showSessions, showStatus } from "./panels.js";

const REFRESH_MS = 2000;
const USAGE_REFRESH_MS = 15_000;
const TIMEOUT_MS = 15_000;
const SESSIONS_A_PAGE = 100;

let key = "";
let user = "";
let sessionPages = 1;
let usageDue = 0;
let round = new AbortController();
let timer;

async function call(method, path, query = {}, cancel = new AbortController().signal) {
  const given = Object.entries(query).filter(([, value]) => value);
  const reply = await fetch(`v1/admin/${path}?${new URLSearchParams(given)}`, {
    method,
    headers: { "x-api-key": key },
    signal: AbortSignal.any([cancel, AbortSignal.timeout(TIMEOUT_MS)]),
  }).catch(() => Promise.reject(new Error("The proxy does not answer.")));
  const body = await reply.json().catch(() => null);
  if (reply.ok && body) return body;
  const error = new Error(body?.detail ?? `The proxy's answer (${reply.status}) cannot be read.`);
  throw Object.assign(error, { isRefusedKey: ["unauthorized", "too_many_failures"].includes(body?.type) });
}

/** The items of a paged list, and whether there are more. */
async function list(path, name, query, signal, pages = Infinity) {
  let [items, cursor] = [[], null];
  do {
    const page = await call("GET", path, { limit: 1000, ...query, cursor }, signal);
    [items, cursor] = [items.concat(page[name]), page.next];
  } while (cursor && --pages > 0);
  return [items, Boolean(cursor)];
}

async function load(signal) {
  const tenant = $("tenant").value;
  const status = await call("GET", "status", {}, signal);
  showStatus(status);
  showBoard();
  if (!status.store.up) throw new Error("The store is down. Videos go on, but the figures below are not current.");

  const days = daysUntil(status.time);
  const [[sessions, hasMore], [tenants], [rows]] = await Promise.all([
    list("sessions", "sessions", { tenant, user, limit: SESSIONS_A_PAGE }, signal, sessionPages),
    list("tenants", "tenants", {}, signal),
    Date.now() < usageDue ? [] : list("usage", "rows", { tenant, by: "day", from: days[0], to: days.at(-1) }, signal),
  ]);
  signal.throwIfAborted();
  showSessions(sessions, { hasMore, isOneUser: Boolean(user), onEnd: askToEnd });
  showBudgets(tenants.filter((one) => !tenant || one.tenant === tenant));
  offerTenants(tenants.map((one) => one.tenant));
  if (rows) {
    showUsage(days, rows);
    usageDue = Date.now() + USAGE_REFRESH_MS;
  }
}

/** A newer refresh cancels an older one, whose answers may be for another filter. */
async function refresh() {
  clearTimeout(timer);
  round.abort();
  const { signal } = (round = new AbortController());
  const error = await load(signal).catch((failure) => failure);
  if (signal.aborted) return;
  write($("problem"), error?.message ?? "");
  for (const part of document.querySelectorAll("#board section")) part.classList.toggle("stale", Boolean(error));
  if (error?.isRefusedKey || $("board").hidden) showSignIn();
  else if (!document.hidden) timer = setTimeout(refresh, REFRESH_MS);
}

function refreshAll() {
  usageDue = 0;
  if (key) refresh();
}

function showBoard() {
  if (!$("board").hidden) return;
  $("sign-in").hidden = true;
  $("board").hidden = $("tools").hidden = false;
  $("key").value = "";
  $("tenant").focus();
}

function showSignIn() {
  key = "";
  $("confirm").close();
  $("sign-in").hidden = false;
  $("board").hidden = $("tools").hidden = true;
  $("key").focus();
  $("key").select();
}

function offerTenants(names) {
  const offered = new Set([...$("tenant").options].map((option) => option.value));
  $("tenant").append(...names.filter((name) => !offered.has(name)).map((name) => new Option(name, name)));
}

function askToEnd(session) {
  const whose = session.user === null ? session.tenant : `${session.user} at ${session.tenant}`;
  write($("confirm-text"), `The session of ${whose} stops at once, and cannot be resumed.`);
  $("end").onclick = () => end(session);
  $("confirm").showModal();
}

async function end({ session }) {
  $("confirm").close();
  write($("notice"), `Ending ${session}…`);
  const outcome = await call("DELETE", `sessions/${session}`).then(
    ({ ending, basis, seconds }) =>
      ending
        ? "is ending; its provider has not confirmed that yet."
        : `ended after ${basis === "estimate" ? "at least " : ""}${duration(seconds)}.`,
    (error) => `may still be live. ${error.message}`,
  );
  write($("notice"), `${session} ${outcome}`);
  refreshAll();
}

function narrow(event) {
  event.preventDefault();
  [user, sessionPages] = [$("user").value, 1];
  refreshAll();
}

$("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  key = $("key").value.trim();
  // `fetch` throws on any other header value, which would look like a proxy that is down.
  if (/^[ -~]+$/.test(key)) return refreshAll();
  write($("problem"), "The admin key is not valid.");
  showSignIn();
});
$("sign-out").addEventListener("click", () => location.reload());
$("tenant").addEventListener("change", narrow);
$("search").addEventListener("submit", narrow);
$("user").addEventListener("input", (event) => event.target.value || narrow(event));
$("more").addEventListener("click", () => {
  sessionPages += 1;
  refresh();
});
$("keep").addEventListener("click", () => $("confirm").close());
document.addEventListener("visibilitychange", () => document.hidden || refreshAll());
