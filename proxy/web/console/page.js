// Signs in, shows the view that the URL's fragment names, and keeps it fresh.
//
// A view is an element `#NAME-view`, a link to `#NAME` in the navigation, and a module whose
// `load(status, signal)` fills the element. It is called every two seconds while the view is shown.

import { call, hasKey, useKey } from "./api.js";
import * as customers from "./customers.js";
import { $, write } from "./format.js";
import * as history from "./history.js";
import * as overview from "./overview.js";
import { showUpstreams } from "./upstreams.js";

const VIEWS = { overview, history, customers };
const REFRESH_MS = 2000;

let round = new AbortController();
let timer;

const viewName = () => Object.keys(VIEWS).find((name) => location.hash === `#${name}`) ?? "overview";

async function load(signal) {
  const status = await call("GET", "status", { signal });
  showUpstreams(status.upstreams);
  showView();
  await VIEWS[viewName()].load(status, signal);
}

/** A newer refresh cancels an older one, whose answers may be for another filter. */
async function refresh() {
  if (!hasKey()) return;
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

function showView() {
  const shown = viewName();
  for (const name of Object.keys(VIEWS)) $(`${name}-view`).hidden = name !== shown;
  for (const link of $("views").children) link.ariaCurrent = link.hash === `#${shown}` ? "page" : null;
  if (!$("board").hidden) return;
  $("sign-in").hidden = true;
  $("board").hidden = $("tools").hidden = false;
  $("key").value = "";
  $("views").querySelector("[aria-current]").focus();
}

function showSignIn() {
  useKey("");
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  $("sign-in").hidden = false;
  $("board").hidden = $("tools").hidden = true;
  $("key").focus();
  $("key").select();
}

$("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  // `fetch` throws on any other header value, which would look like a proxy that is down.
  if (/^[ -~]+$/.test(useKey($("key").value.trim()))) return refresh();
  write($("problem"), "The admin key is not valid.");
  showSignIn();
});
$("sign-out").addEventListener("click", () => location.reload());
window.addEventListener("hashchange", () => {
  if (!$("board").hidden) showView();
  refresh();
});
document.addEventListener("refresh", refresh);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
