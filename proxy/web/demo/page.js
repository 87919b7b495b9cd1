import { connect } from "/client.js";
import { openCamera } from "./camera.js";
import { Timeline } from "./timeline.js";

const $ = (id) => document.getElementById(id);
const STATES = {
  preparing: "Camera…",
  connecting: "Connecting",
  connected: "Connected",
  reconnecting: "Reconnecting",
  closing: "Stopping",
  closed: "Ended",
};
const ENDINGS = {
  timeout: "The session reached its time limit, or its video went quiet.",
  moderation_violation: "Moderation ended the session.",
  ice_failure: "No media path was found.",
  budget_exhausted: "The budget is spent.",
  credit_exhausted: "The credit is spent.",
  revoked: "This visitor's access was revoked.",
  operator: "The operator ended the session.",
  tenant: "The tenant ended the session.",
  tenant_disabled: "The tenant was disabled.",
};

let session;
let attempt; // Stop drops it, since a camera prompt cannot be cancelled.

// A real app asks its own backend in the same way. The tenant key never reaches the browser.
async function token() {
  const reply = await fetch("/demo/token", { method: "POST" });
  if (!reply.ok) throw new Error(await reply.text());
  return (await reply.json()).token;
}

async function start() {
  if (!$("controls").reportValidity()) return;
  if (!$("prompt").value.trim() && !$("image").files.length) {
    return showProblem("Enter a prompt or choose an image: with neither, no video comes back.");
  }
  const mine = (attempt = Symbol());
  showProblem("");
  showState("preparing");
  $("seconds").textContent = $("first-frame").textContent = "–";
  const { stream, label } = await openCamera();
  if (attempt === mine) {
    $("source").textContent = label;
    await run(stream);
  }
  for (const track of stream.getTracks()) track.stop();
}

async function run(stream) {
  const timeline = new Timeline($("timeline"));
  session = connect({
    url: location.origin,
    token,
    model: $("model").value,
    stream,
    prompt: $("prompt").value.trim(),
    image: $("image").files[0],
    onState(state) {
      showState(state);
      if (state === "connected") showProblem(""); // A stall is over.
      if (state.includes("connect") && state !== "connecting") timeline.note(`Media ${state}`);
    },
    onTick: showSeconds,
    onError(error) {
      showProblem(error.message);
      if (error.code === "no_address") stop();
    },
    onSignal: (signal) => timeline.signal(signal),
  });
  show($("local"), stream);
  show($("remote"), session.stream, () => {
    $("first-frame").textContent = `${Math.round(timeline.milliseconds)} ms`;
    timeline.note("First frame");
  });

  const { reason, billedSeconds, error } = await session.ended;
  session = undefined;
  show($("local"), null);
  show($("remote"), null);
  showSeconds(billedSeconds);
  timeline.note(`Closed: ${reason}`);
  if (!error && reason !== "disconnect") {
    showProblem(ENDINGS[reason] ?? `The session ended (${reason}).`);
  }
}

function stop() {
  attempt = undefined;
  if (session) session.close();
  else showState("closed");
}

async function steer(change) {
  showProblem("");
  try {
    await change;
  } catch (error) {
    if (error.kind !== "ended") showProblem(error.message);
  }
}

function show(video, stream, onFirstFrame) {
  video.classList.remove("live");
  video.srcObject = stream;
  video.onloadeddata = () => {
    video.classList.add("live");
    onFirstFrame?.();
  };
}

function showState(state) {
  const running = state !== "closed";
  const [usable, unusable] = running ? [$("stop"), $("start")] : [$("start"), $("stop")];
  const hadFocus = document.activeElement === unusable;
  usable.disabled = false;
  unusable.disabled = true;
  if (hadFocus) usable.focus(); // A disabled button would strand the keyboard.
  $("model").disabled = running;
  $("state").textContent = STATES[state];
  $("state").dataset.state = state;
}

function showSeconds(seconds) {
  $("seconds").textContent = seconds?.toFixed(1) ?? "–";
}

function showProblem(text) {
  $("problem").textContent = text;
}

$("start").onclick = start;
$("stop").onclick = stop;
$("controls").onsubmit = (event) => {
  event.preventDefault();
  const prompt = $("prompt").value.trim();
  if (session && prompt) steer(session.setPrompt(prompt));
  else if (!$("start").disabled) start();
};
$("ideas").onclick = ({ target }) => {
  if (!target.matches("button")) return;
  $("prompt").value = target.textContent;
  if (session) $("controls").requestSubmit();
};
$("image").onchange = ({ target }) => {
  if (session && target.files.length) steer(session.setImage(target.files[0]));
};
