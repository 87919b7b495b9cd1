// Sessions, budgets, the store and the outbox.

import { $, clock, copyOf, count, day, duration, fill, number, showFigure, sum, write } from "./format.js";

const STORES = { memory: "Memory, lost at a restart", sqlite: "SQLite", redis: "Redis" };
const LATE_SECONDS = 60;

/** Rows stay in place from one refresh to the next, so that no button moves under a finger. */
export function showSessions(sessions, { hasMore, isOneUser, onEnd }) {
  const rows = new Map([...$("sessions").children].map((row) => [row.dataset.session, row]));
  for (const session of sessions) {
    const row = rows.get(session.session) ?? $("sessions").appendChild(newRow(session, onEnd));
    rows.delete(session.session);
    fill(row, { running: clock(session.seconds) });
    const button = row.querySelector("button");
    button.ariaDisabled = session.ending;
    write(button, session.ending ? "Ending" : "End");
  }
  for (const row of rows.values()) {
    if (row.contains(document.activeElement)) $("sessions-title").focus();
    row.remove();
  }
  $("more").hidden = !hasMore;
  const tenants = new Set(sessions.map((session) => session.tenant)).size;
  const whose = isOneUser ? "the user searched for" : count(tenants, "tenant") + (hasMore ? " or more" : "");
  showFigure("live", number(sessions.length) + (hasMore ? "+" : ""), `of ${whose}`);
}

function newRow(session, onEnd) {
  const { user, tenant, model, upstream } = session;
  const row = fill(copyOf("session"), { user, tenant, model, upstream, session: session.session });
  row.dataset.session = session.session;
  const button = row.querySelector("button");
  button.ariaLabel = `End the session of ${user ?? tenant}`;
  button.addEventListener("click", () => button.ariaDisabled === "true" || onEnd(session));
  return row;
}

export function showBudgets(tenants) {
  const share = ({ budget }) => (100 * budget.used) / budget.seconds;
  const bars = tenants
    .filter((tenant) => tenant.budget)
    .sort((a, b) => share(b) - share(a))
    .map((tenant) => {
      const { used, seconds, per, resets_at } = tenant.budget;
      const percent = Math.floor(share(tenant));
      const item = fill(copyOf("budget"), {
        tenant: tenant.tenant,
        share: `${percent}%`,
        amount: `${duration(used, seconds)} of ${duration(seconds)} a ${per}`,
        reset: `resets ${day(resets_at)}`,
      });
      item.dataset.tone = percent >= 100 ? "bad" : percent >= 80 ? "busy" : "";
      const bar = item.querySelector(".bar");
      bar.ariaLabel = `The budget of ${tenant.tenant}`;
      bar.ariaValueNow = Math.min(100, percent);
      bar.firstChild.style.width = `${Math.min(100, share(tenant))}%`;
      return item;
    });
  $("budgets").replaceChildren(...bars);
}

export function showStatus({ store, webhooks, time }) {
  showFigure("store", store.up ? "Up" : "Down", STORES[store.kind], store.up ? "good" : "bad");
  $("webhooks").hidden = !webhooks?.length;
  if (!webhooks) return showFigure("outbox", "Unknown", "while the store is down");
  if (!webhooks.length) return showFigure("outbox", "Off", "no webhook is set");

  const age = ({ oldest }) => (oldest ? Math.max(0, Date.parse(time) - Date.parse(oldest)) / 1000 : 0);
  const toneOf = (receivers) =>
    receivers.some((one) => one.dropped || one.disabled) ? "bad" : receivers.some((one) => age(one) > LATE_SECONDS) ? "busy" : "good";
  const waiting = sum(webhooks, (receiver) => receiver.waiting);
  const text = waiting ? `${number(waiting)} waiting` : "Empty";
  showFigure("outbox", text, `for ${count(webhooks.length, "receiver")}`, toneOf(webhooks));

  const items = webhooks.map((receiver) => {
    const parts = [
      receiver.waiting
        ? `${number(receiver.waiting)} waiting, the oldest for ${duration(Math.round(age(receiver)))}`
        : "Nothing is waiting",
      receiver.dropped && `${number(receiver.dropped)} dropped`,
      receiver.disabled && "paused by its 410, or no longer in the configuration",
    ];
    const item = fill(copyOf("receiver"), { name: receiver.receiver, state: parts.filter(Boolean).join("; ") });
    item.dataset.tone = toneOf([receiver]);
    return item;
  });
  $("receivers").replaceChildren(...items);
}
