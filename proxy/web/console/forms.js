// Forms that change something, and asking before a change that ends sessions.

import { $, write } from "./format.js";

/** `action` runs once at a time. The text that it gives, or its error, goes to the form's `output`. */
export function onSubmit(form, action) {
  const output = form.querySelector("output");
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (form.ariaBusy) return;
    form.ariaBusy = "true";
    write(output, "");
    const [text, tone] = await action(form, event.submitter).then(
      (done) => [done, "good"],
      (error) => [error.message, "bad"],
    );
    write(output, text ?? "");
    output.dataset.tone = tone;
    form.ariaBusy = null;
  });
}

export function confirmed(title, text, verb) {
  write($("ask-title"), title);
  write($("ask-text"), text);
  write($("ask-yes"), verb);
  $("ask").returnValue = "";
  $("ask").showModal();
  return new Promise((resolve) => ($("ask").onclose = () => resolve($("ask").returnValue === "yes")));
}

$("ask-yes").addEventListener("click", () => $("ask").close("yes"));
$("ask-no").addEventListener("click", () => $("ask").close());
