// The Customers view: a list that the server searches, and a form that adds to it.

import { call, list, refresh } from "./api.js";
import { openCustomer, stateOf } from "./customer.js";
import { $, copyOf, duration, fill, write } from "./format.js";
import { onSubmit } from "./forms.js";

const A_PAGE = 50;
const TYPING_MS = 200;

let pages = 1;
let typing;

export async function load(status, signal) {
  if (!status.store.up) throw new Error("The store is down. Customers cannot be listed or changed.");
  const search = $("customer-search").value.trim();
  const [tenants, hasMore] = await list("tenants", "tenants", { search, limit: A_PAGE }, signal, pages);
  signal.throwIfAborted();
  showCustomers(tenants);
  $("more-customers").hidden = !hasMore;
  write($("no-customers"), search ? "No customer's name contains that." : "There are no customers yet.");
}

/** Rows stay in place from one refresh to the next, so that none loses the focus. */
function showCustomers(tenants) {
  const names = new Set(tenants.map(({ tenant }) => tenant));
  for (const row of [...$("customer-list").children]) if (!names.has(row.dataset.name)) row.remove();
  tenants.forEach((tenant, position) => {
    const there = $("customer-list").children[position] ?? null;
    const row = there?.dataset.name === tenant.tenant ? there : $("customer-list").insertBefore(newRow(tenant.tenant), there);
    const { budget } = tenant;
    const [state, tone] = stateOf(tenant);
    row.dataset.tone = tone;
    fill(row, {
      state,
      source: tenant.source === "file" ? "From the file" : "",
      amount: budget && `${duration(budget.used, budget.seconds)} of ${duration(budget.seconds)} a ${budget.per}`,
    });
  });
}

function newRow(name) {
  const row = fill(copyOf("customer-row"), { name });
  row.dataset.name = name;
  row.querySelector("button").addEventListener("click", () => openCustomer(name));
  return row;
}

onSubmit($("add-customer"), async ({ elements }) => {
  const name = elements.tenant.value;
  // PUT would replace the settings of a customer who has that name.
  const existing = await call("GET", `tenants/${name}`).catch((error) => (error.status === 404 ? null : Promise.reject(error)));
  if (existing) throw new Error(`There is already a customer named ${name}.`);
  await call("PUT", `tenants/${name}`, { body: {} });
  elements.tenant.value = "";
  await openCustomer(name);
});
$("customer-search").addEventListener("input", () => {
  pages = 1;
  clearTimeout(typing);
  typing = setTimeout(refresh, TYPING_MS);
});
$("more-customers").addEventListener("click", () => {
  pages += 1;
  refresh();
});
