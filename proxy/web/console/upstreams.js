// Each upstream's state, above every view. A failing one has a sign, words and the tab's title too.

import { $, copyOf, fill, moment, write } from "./format.js";

const TITLE = document.title;
const STATES = {
  ok: ["OK"],
  key_refused: ["Key refused", "Check its api_key."],
  account_empty: ["Account empty", "Add credit at the provider."],
  full: ["Full", "It has no room for another session."],
  failing: ["Failing", "Its calls fail. The log says why."],
};

let shown = "";

export function showUpstreams(upstreams) {
  // Left alone while nothing changes, or a screen reader would announce it at every refresh.
  if (shown === (shown = JSON.stringify(upstreams))) return;
  const failing = upstreams.filter(({ state }) => state !== "ok");
  const items = [...failing, ...upstreams.filter((one) => !failing.includes(one))].map(({ upstream, state, since }) => {
    const [words, advice = ""] = STATES[state] ?? [state];
    const isOk = state === "ok";
    const note = isOk ? "" : `Since ${moment(since)} UTC. ${advice}`;
    const item = fill(copyOf("upstream"), { sign: isOk ? "✓" : "!", name: upstream, words, note });
    item.dataset.tone = isOk ? "good" : "bad";
    return item;
  });
  $("upstreams").replaceChildren(...items);
  write(document.querySelector("title"), failing.length ? `(!) ${failing.map((one) => one.upstream).join(", ")} – ${TITLE}` : TITLE);
}
