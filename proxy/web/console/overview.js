// The Overview: usage, budgets and live sessions, which it can end.

import { call, list, refresh } from "./api.js";
import { daysUntil, showUsage } from "./chart.js";
import { $, duration, showFigure, write } from "./format.js";
import { showBudgets, showSessions, showStatus } from "./panels.js";

const USAGE_REFRESH_MS = 15_000;
const SESSIONS_A_PAGE = 100;
// With more than these, the operator picks a tenant in the Customers view.
const MOST_TENANTS = 200;
const MOST_USAGE_PAGES = 10;

let user = "";
let sessionPages = 1;
let usageDue = 0;

export async function load(status, signal) {
  const tenant = $("tenant").value;
  showStatus(status);
  if (!status.store.up) throw new Error("The store is down. Videos go on, but the figures below are not current.");

  const days = daysUntil(status.time);
  const [[sessions, hasMore], [tenants, hasMoreTenants], [rows, hasMoreRows]] = await Promise.all([
    list("sessions", "sessions", { tenant, user, limit: SESSIONS_A_PAGE }, signal, sessionPages),
    list("tenants", "tenants", { search: tenant, limit: MOST_TENANTS }, signal, tenant ? Infinity : 1),
    Date.now() < usageDue ? [] : list("usage", "rows", { tenant, by: "day", from: days[0], to: days.at(-1) }, signal, MOST_USAGE_PAGES),
  ]);
  signal.throwIfAborted();
  showSessions(sessions, { hasMore, isOneUser: Boolean(user), onEnd: askToEnd });
  showBudgets(tenants.filter((one) => !tenant || one.tenant === tenant));
  write($("budgets-note"), hasMoreTenants ? `of the first ${MOST_TENANTS} tenants` : "live sessions included");
  if (!tenant) offerTenants(tenants.map((one) => one.tenant));
  if (rows) {
    showUsage(days, hasMoreRows ? [] : rows);
    if (hasMoreRows) showFigure("used", "Too many to add up", "pick one tenant");
    usageDue = Date.now() + USAGE_REFRESH_MS;
  }
}

export function showOnly(tenant) {
  offerTenants([tenant]);
  [$("tenant").value, sessionPages, usageDue] = [tenant, 1, 0];
  location.hash = "overview";
}

function refreshAll() {
  usageDue = 0;
  refresh();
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

$("tenant").addEventListener("change", narrow);
$("search").addEventListener("submit", narrow);
$("user").addEventListener("input", (event) => event.target.value || narrow(event));
$("more").addEventListener("click", () => {
  sessionPages += 1;
  refresh();
});
$("keep").addEventListener("click", () => $("confirm").close());
