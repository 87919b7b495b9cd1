// The History: ended sessions, one session's details, and a range as CSV.

import { call, refresh } from "./api.js";
import { line, save } from "./csv.js";
import { $, clock, copyOf, count, element, fill, moment, number, write } from "./format.js";

const SESSIONS_A_PAGE = 50;
const FIRST_DAYS = 30;
const CSV_SESSIONS = 100_000;
const CSV_COLUMNS = [
  ...["session", "tenant", "user", "upstream", "model", "tier", "started", "ended"],
  ...["seconds", "max_seconds", "basis", "reason", "credits"],
];
const TIMES = ["started", "ended"];
const BASES = { provider: "by the provider's meter", clock: "by the proxy's clock", estimate: "an estimate" };

let filters = null; // Of the rows that are shown.
let next = null;
let wanted = "first"; // The page to load, if any. Rows stay as they are while they are being read.
let isDownloading = false;

export async function load({ time }, signal) {
  if (!filters && !$("history-to").value) {
    $("history-to").value = time.slice(0, 10);
    $("history-from").value = new Date(Date.parse(time) - (FIRST_DAYS - 1) * 86_400_000).toISOString().slice(0, 10);
  }
  if (!wanted) return;
  const isFirst = wanted === "first";
  const asked = isFirst ? chosen() : filters;
  const page = await call("GET", "sessions", { query: { ...asked, limit: SESSIONS_A_PAGE, cursor: !isFirst && next }, signal });
  signal.throwIfAborted();
  [filters, next, wanted] = [asked, page.next, null];
  const rows = page.sessions.map(newRow);
  $("ended")[isFirst ? "replaceChildren" : "append"](...rows);
  if (!isFirst) rows[0]?.querySelector("button").focus();
  $("history-more").hidden = !next;
  write($("history-notice"), `${next ? "The newest " : ""}${count($("ended").children.length, "session")}`);
}

const chosen = () => ({ state: "ended", ...Object.fromEntries(new FormData($("history-search"))) });

function ask(page) {
  wanted = page;
  refresh();
}

function newRow(session) {
  const { user, tenant, model, reason, basis, seconds, max_seconds } = session;
  const length = basis === "estimate" ? `${clock(seconds)} to ${clock(max_seconds)}` : clock(seconds);
  const started = moment(session.started);
  const row = fill(copyOf("ended-session"), { user, tenant, model, reason, started, length });
  const button = row.querySelector("button");
  button.ariaLabel = `Details of the session of ${user ?? tenant} at ${started}`;
  button.addEventListener("click", () => showDetails(session));
  return row;
}

/** What the list knows shows at once. Only the provider's error has to be fetched. */
async function showDetails(listed) {
  $("details").dataset.session = listed.session;
  describe(listed, "Loading…");
  $("details").showModal();
  const [session, error] = await call("GET", `sessions/${listed.session}`).then(
    (found) => [found, found.provider_error ?? "None"],
    (failure) => [listed, `It cannot be read now. ${failure.message}`],
  );
  if ($("details").dataset.session === listed.session) describe(session, error);
}

function describe(session, error) {
  const { seconds, max_seconds, basis } = session;
  const facts = {
    Reason: session.reason ?? "None was given",
    "Provider's last error": error,
    User: session.user,
    Tenant: session.tenant,
    Upstream: session.upstream,
    Model: session.model,
    Tier: session.tier,
    Started: `${moment(session.started)} UTC`,
    Ended: `${moment(session.ended)} UTC`,
    Seconds: `${basis === "estimate" ? `${seconds} to ${max_seconds}` : seconds}, ${BASES[basis]}`,
    Credits: session.credits,
    Session: session.session,
  };
  const given = Object.entries(facts).filter(([, text]) => text !== null && text !== undefined);
  $("facts").replaceChildren(...given.flatMap(([name, text]) => [element("dt", name), element("dd", text)]));
}

/** The file is whole or is not saved: a part could pass for all. */
async function download() {
  const asked = chosen();
  const lines = [line(CSV_COLUMNS.map((name) => (TIMES.includes(name) ? `${name}_utc` : name)))];
  let cursor = null;
  do {
    write($("history-notice"), `Reading sessions: ${number(lines.length - 1)}…`);
    const page = await call("GET", "sessions", { query: { ...asked, limit: 1000, cursor } });
    for (const one of page.sessions) lines.push(line(CSV_COLUMNS.map((name) => (TIMES.includes(name) ? new Date(one[name]) : one[name]))));
    cursor = page.next;
    if (cursor && lines.length > CSV_SESSIONS) throw new Error(`There are over ${number(CSV_SESSIONS)} sessions. Choose fewer days.`);
  } while (cursor);
  save(`${["sessions", asked.from, asked.to].filter(Boolean).join("-")}.csv`, lines);
  return `Saved ${count(lines.length - 1, "session")}.`;
}

$("history-search").addEventListener("submit", (event) => {
  event.preventDefault();
  ask("first");
});
$("history-more").addEventListener("click", () => ask("next"));
$("history-download").addEventListener("click", async ({ target }) => {
  if (isDownloading || !$("history-search").reportValidity()) return;
  target.ariaDisabled = isDownloading = true;
  write($("history-notice"), await download().catch((error) => `Nothing was saved. ${error.message}`));
  target.ariaDisabled = isDownloading = false;
});
$("details-close").addEventListener("click", () => $("details").close());
window.addEventListener("hashchange", () => (wanted = "first"));
