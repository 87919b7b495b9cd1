// One customer: its limits, keys and credit, and whether it is suspended.

import { call, refresh } from "./api.js";
import { $, copyOf, day, element, fill, write } from "./format.js";
import { confirmed, onSubmit } from "./forms.js";
import { showOnly } from "./overview.js";
import { isOn, settingAt, showSettings, withEdits } from "./settings.js";

const CREDITS = new Intl.NumberFormat("en", { maximumFractionDigits: 3 });

let shown;
let grantId;

export function stateOf({ disabled, problems }) {
  return problems.length ? ["Needs attention", "busy"] : disabled ? ["Suspended", "bad"] : ["Active", "good"];
}

export async function openCustomer(name) {
  const customer = await call("GET", `tenants/${name}`).catch((error) => write($("problem"), error.message));
  if (!customer) return;
  for (const form of $("customer").querySelectorAll("form")) form.reset();
  for (const output of $("customer").querySelectorAll("output")) output.value = "";
  [shown, grantId] = [customer, null];
  showSettings($("limits"), customer.settings);
  show(customer);
  $("customer").showModal();
  $("customer").scrollTop = 0;
}

function show(customer) {
  if (customer.tenant !== shown.tenant) return; // An answer that came after its dialog had closed.
  shown = customer;
  const isFixed = customer.source === "file";
  const [state, tone] = stateOf(customer);
  write($("customer-name"), customer.tenant);
  write($("customer-state"), state);
  $("customer-state").dataset.tone = tone;
  $("customer").classList.toggle("fixed", isFixed);
  $("limits").querySelector("fieldset").disabled = isFixed;
  $("customer-notes").replaceChildren(...[...customer.problems, ...customer.warnings].map((note) => element("li", note)));
  write($("suspend"), customer.disabled ? "Resume" : "Suspend");
  $("key-list").replaceChildren(...customer.keys.map(keyRow));
  $("top-up").hidden = !isOn(settingAt(customer.settings, "limits.prepaid"));
  write($("balance"), "");
  if (!$("top-up").hidden) showBalance(customer.tenant);
}

function keyRow({ id, added }) {
  const row = fill(copyOf("key-row"), { id, added: added && `added ${day(added)}` });
  Object.assign(row.querySelector("button"), { value: id, ariaLabel: `Remove the key ${id}` });
  return row;
}

async function showBalance(tenant) {
  const text = await call("GET", "credits", { query: { tenant } }).then(
    ({ balance, granted }) => `${CREDITS.format(balance)} left of ${CREDITS.format(granted)}`,
    (error) => error.message,
  );
  if (tenant === shown.tenant) write($("balance"), text);
}

/** From the settings as they are now, so that someone else's change to another key is kept. */
async function change(name, edit) {
  const { settings } = await call("GET", `tenants/${name}`);
  const customer = await call("PUT", `tenants/${name}`, { body: edit(settings) });
  show(customer);
  return customer;
}

onSubmit($("limits"), async (form) => {
  const { tenant, settings } = await change(shown.tenant, (current) => withEdits(form, current));
  if (tenant === shown.tenant) showSettings(form, settings);
  return "Saved.";
});

onSubmit($("standing"), async () => {
  const { tenant, disabled } = shown;
  const text = "Its live sessions end at once, and its calls are refused until you resume it.";
  if (!disabled && !(await confirmed(`Suspend ${tenant}?`, text, "Suspend"))) return;
  await change(tenant, (settings) => ({ ...settings, disabled: !disabled }));
});

onSubmit($("keys"), async (form, { value: id }) => {
  const path = `tenants/${shown.tenant}`;
  if (!id) {
    const { key } = await call("POST", `${path}/keys`);
    if (!$("customer").open || path !== `tenants/${shown.tenant}`) return;
    $("issued").hidden = false;
    $("issued-key").value = key;
    $("issued-key").focus();
    $("issued-key").select();
  } else {
    const text = "The key and the tokens that it minted stop working, and their sessions end.";
    if (!(await confirmed(`Remove the key ${id}?`, text, "Remove key"))) return;
    await call("DELETE", `${path}/keys/${id}`);
    forgetKey();
    $("issue").focus();
  }
  show(await call("GET", path));
  return id && "Removed.";
});

onSubmit($("top-up"), async ({ elements: { credits } }) => {
  // Kept until the amount is typed anew, so that sending it again after a lost answer grants once.
  // `randomUUID` is missing on plain HTTP.
  grantId ??= `console-${crypto.getRandomValues(new BigUint64Array(2)).join("-")}`;
  const [{ tenant }, amount] = [shown, credits.valueAsNumber];
  await call("POST", "credits", { body: { tenant, credits: amount, id: grantId } });
  credits.value = "";
  await showBalance(tenant);
  return `${amount < 0 ? "Took back" : "Added"} ${CREDITS.format(Math.abs(amount))}.`;
});

function forgetKey() {
  $("issued").hidden = true;
  $("issued-key").value = "";
}

$("top-up").addEventListener("input", () => (grantId = null));
// The second click of a double click would issue a second key, or undo the first click.
$("customer").addEventListener("click", (event) => event.detail > 1 && event.target.type === "submit" && event.preventDefault());
$("customer-usage").addEventListener("click", () => {
  $("customer").close();
  showOnly(shown.tenant);
});
$("close-customer").addEventListener("click", () => $("customer").close());
$("customer").addEventListener("close", () => {
  forgetKey();
  refresh();
});
