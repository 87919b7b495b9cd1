// The browser client for realtime video sessions. client.d.ts describes its interface.

const ATTEMPTS = 6;
const LONGEST_WAIT_SECONDS = 10; // A call that is told to wait longer fails instead.
const CALL_SECONDS = 15;
const UPLOAD_SECONDS = 120;
const SILENCE_SECONDS = 45; // Three missed heartbeats: the stream is dead, though it looks open.
const STALL_SECONDS = 5; // Of video that goes out while none comes back.
const KINDS = { 401: "auth", 403: "auth", 404: "ended", 410: "ended", 429: "limit" };
const EXHAUSTED = ["budget_exhausted", "credit_exhausted"];
const KINDS_OF_REASON = {
  budget_exhausted: "limit",
  credit_exhausted: "limit",
  ice_failure: "network",
  moderation_violation: "moderation",
  revoked: "auth",
  tenant_disabled: "auth",
};
const NO_MEDIA = {
  no_address: "This browser found no network address for video. Some will not use loopback.",
  no_path: "No media path was found. A firewall may block it.",
  stalled: "The video has stalled: frames go out, and none come back.",
};

export class SessionError extends Error {
  name = "SessionError";

  constructor(kind, message, facts = {}) {
    super(message, { cause: facts.cause });
    this.kind = kind;
    this.status = facts.status;
    this.code = facts.code;
    this.retryAfter = facts.retryAfter;
    this.resetsAt = facts.resetsAt;
  }
}

export function connect(options) {
  for (const name of ["url", "token", "model"]) {
    if (name === "token" && options.token === null) continue;
    if (!options?.[name]) throw new TypeError(`connect needs a ${name}.`);
  }
  if (!options.stream?.getVideoTracks?.().length) {
    throw new TypeError("connect needs a stream with a video track.");
  }
  return new Session({ ...options, onError: options.onError ?? console.error });
}

/** The peer connection, and the session's life from offer to summary. */
class Session {
  #options; #api; #creation; #restart; #deadline; #seconds;
  #hasAddress; // Unknown until the first candidate, or the last.
  #isGenerating = false;
  #isStalled = false;
  #candidates = [];
  #patches = queue(); // Each accepted PATCH changes the ETag that the next one needs.
  #steering = queue(); // A prompt that is being retried must not overtake a newer one.
  #opened = deferred();
  #connected = deferred();
  #ended = deferred();
  #closing = new AbortController();
  #leaving = new AbortController();

  constructor(options) {
    this.#options = options;
    this.#api = new Api(options, this.#closing.signal, (step) => this.#tell("onSignal", step));
    this.state = this.id = undefined;
    this.connected = this.#connected.promise;
    this.ended = this.#ended.promise;
    const peer = (this.peer = new RTCPeerConnection(options.rtcConfiguration));
    for (const track of options.stream.getTracks()) peer.addTrack(track, options.stream);
    const tracks = peer.getReceivers().map((receiver) => receiver.track);
    this.stream = new MediaStream(tracks.filter((track) => track.kind === "video"));
    peer.addEventListener("track", ({ track }) => this.stream.addTrack(track));
    peer.addEventListener("icecandidate", ({ candidate }) => this.#trickle(candidate));
    peer.addEventListener("connectionstatechange", () => this.#watchMedia());
    addEventListener("pagehide", this.#leave);
    this.#enter("connecting");
    this.#run().catch((error) => this.#fail(error));
  }

  setPrompt(prompt, options) {
    return this.#steer("/prompt", { ...options, prompt });
  }

  setImage(image, options) {
    return this.#steer("/image", { ...options, image });
  }

  close() {
    this.#end({ reason: "disconnect" });
    return this.ended;
  }

  async #run() {
    // Gathering starts with setLocalDescription, so that waits until the ICE servers are known.
    const sdp = await this.peer.createOffer();
    const body = { model: this.#options.model, sdp, ...(await steering(this.#options)) };
    await this.#api.renewToken();
    this.#closing.signal.throwIfAborted();
    // Closing lets a create finish, to learn which session to end.
    const created = await (this.#creation = this.#api.create(body, this.#leaving.signal));
    this.id = created.session_id;
    this.#closing.signal.throwIfAborted();
    this.#useIceServers(created.ice_servers);
    await this.peer.setLocalDescription(sdp);
    await this.peer.setRemoteDescription(created.sdp);
    this.#opened.resolve();
    this.#watchMedia();
    this.#watchFrames().catch((error) => this.#warn(error));
    await this.#api.follow((name, data) => this.#onEvent(name, data));
    this.#end({ reason: "gone" }, { isOver: true });
  }

  #onEvent(name, data) {
    if (name === "ice-candidate" && data.candidate) {
      // It may arrive ahead of a restart's answer. If it is unusable, the others may connect.
      Promise.resolve(this.#restart).then(() => this.peer.addIceCandidate(data)).catch(() => {});
    } else if (name === "ice-restart") {
      const restart = () => this.#restartIce(data.ice_servers);
      this.#restart ??= this.#patches(restart).catch((error) => this.#fail(error));
    } else if (name === "generation_started") {
      this.#isGenerating = true;
    } else if (name === "generation_tick") {
      this.#tell("onTick", (this.#seconds = data.seconds));
    } else if (name === "generation_ended") {
      this.#seconds = data.seconds;
      this.#end({ reason: data.reason ?? "gone" }, { isOver: true });
    } else if (name === "error") {
      this.#warn(refusal(data));
    }
  }

  #useIceServers(servers) {
    const iceServers = [...(this.#options.rtcConfiguration?.iceServers ?? []), ...(servers ?? [])];
    this.peer.setConfiguration({ ...this.peer.getConfiguration(), iceServers });
  }

  #trickle(candidate) {
    if (candidate?.candidate === "") return; // Firefox ends each section so, and then sends null.
    if (candidate) this.#hasAddress = true;
    else this.#checkAddress();
    this.#candidates.push(candidate?.toJSON() ?? null);
    this.#patches(async () => {
      const candidates = this.#candidates.splice(0);
      if (candidates.length) await this.#api.call("PATCH", "", { body: { candidates } });
    }).catch((error) => this.#warn(error));
  }

  // Having none is not the end: a restart may bring a relay.
  #checkAddress() {
    if (this.#hasAddress !== undefined) return;
    if (this.peer.getConfiguration().iceTransportPolicy === "relay") return;
    this.#hasAddress = false;
    this.#warn(noMedia("no_address"));
  }

  async #restartIce(servers) {
    this.#useIceServers(servers);
    const sdp = await this.peer.createOffer({ iceRestart: true });
    const answer = await this.#api.call("PATCH", "", { body: { sdp }, etag: '"*"' });
    this.#candidates.length = 0; // They belong to the old credentials.
    await this.peer.setLocalDescription(sdp);
    await this.peer.setRemoteDescription(answer.sdp);
  }

  // Only the server restarts ICE. Until it does, a broken path gets a deadline and nothing else.
  #watchMedia() {
    if (this.#closing.signal.aborted) return;
    if (this.peer.connectionState === "connected" && !this.#isStalled) {
      clearTimeout(this.#deadline);
      this.#deadline = undefined;
      this.#enter("connected");
      this.#connected.resolve();
      return;
    }
    if (this.peer.connectionState === "failed") this.#checkAddress(); // Firefox sends no last one.
    if (this.state === "connected") this.#enter("reconnecting");
    const seconds = this.#options.timeoutSeconds ?? 45;
    this.#deadline ??= setTimeout(() => this.#fail(this.#whyNoMedia()), seconds * 1000);
  }

  #whyNoMedia() {
    if (this.peer.connectionState === "connected") return noMedia("stalled");
    return noMedia(this.#hasAddress === false ? "no_address" : "no_path");
  }

  // A connection can stay "connected", and billed, while its video is frozen. A source that sends
  // nothing, such as a still canvas, gets nothing back, and that is no stall.
  async #watchFrames() {
    let [before, quiet] = [{ sent: 0, received: 0 }, 0];
    for (;;) {
      await sleep(1, this.#closing.signal);
      if (this.#closing.signal.aborted) return;
      const now = await countFrames(this.peer);
      const isOwed = (this.#isGenerating || now.received > 0) && now.sent > before.sent;
      if (now.received !== before.received) quiet = 0;
      else if (isOwed && this.peer.connectionState === "connected") quiet++;
      before = now;
      if (this.#isStalled === quiet >= STALL_SECONDS) continue;
      this.#isStalled = !this.#isStalled;
      if (this.#isStalled) this.#warn(noMedia("stalled"));
      this.#watchMedia();
    }
  }

  #steer(path, change) {
    return this.#steering(async () => {
      await this.#opened.promise;
      await this.#api.call("POST", path, { body: await steering(change), seconds: UPLOAD_SECONDS });
    });
  }

  #leave = () => {
    this.close();
    this.#leaving.abort(); // The proxy ends a session whose create was abandoned.
    this.peer.close();
  };

  #fail(cause) {
    const unexpected = new SessionError("invalid", `The session failed: ${cause}`, { cause });
    const error = cause instanceof SessionError ? cause : unexpected;
    this.#warn(error);
    this.#end({ reason: EXHAUSTED.includes(error.code) ? error.code : "failed", error });
  }

  async #end(outcome, { isOver = false } = {}) {
    if (this.#closing.signal.aborted) return;
    const why = outcome.error ?? ending(outcome.reason);
    this.#closing.abort(why);
    this.#opened.reject(why);
    this.#connected.reject(why);
    clearTimeout(this.#deadline);
    this.#enter("closing");
    // Sending stops at once. The peer stays, or the server might end first and give no summary.
    for (const sender of this.peer.getSenders()) sender.replaceTrack(null).catch(() => {});
    if (!this.#api.sessionUrl) await this.#creation?.catch(() => {});
    const summary = { billedSeconds: this.#seconds, ...outcome };
    try {
      if (this.#api.sessionUrl && !isOver) {
        const bill = await this.#api.call("DELETE", "", { signal: null });
        summary.billedSeconds = bill?.billed_seconds ?? this.#seconds;
        summary.durationSeconds = bill?.duration_seconds;
      }
    } catch (error) {
      if (error.kind !== "ended") {
        summary.error ??= error;
        this.#tell("onError", error);
      }
    }
    this.peer.close();
    removeEventListener("pagehide", this.#leave);
    this.#enter("closed");
    this.#ended.resolve(summary);
  }

  #enter(state) {
    if (state !== this.state) this.#tell("onState", (this.state = state));
  }

  #warn(error) {
    if (!this.#closing.signal.aborted) this.#tell("onError", error);
  }

  // In a microtask, so that a callback that throws cannot break the handshake.
  #tell(callback, value) {
    queueMicrotask(() => this.#options[callback]?.(value));
  }
}

/** One session's HTTP side: its credential, its ETag, retries and the event stream. */
class Api {
  #root; #credential; #closing; #trace; #token; #etag; #eventToken; #lastEventId;

  constructor({ url, token }, closing, trace) {
    this.#root = `${String(url).replace(/\/+$/, "")}/v1/realtime`;
    this.#credential = token;
    this.#closing = closing;
    this.#trace = trace;
  }

  async renewToken() {
    const source = this.#credential;
    if (source === null) return;
    try {
      const token = typeof source === "function" ? await source() : source;
      if (typeof token !== "string" || !token) throw new TypeError("it is not a string.");
      this.#token = token;
    } catch (cause) {
      throw new SessionError("auth", `No token: ${cause?.message ?? cause}`, { cause });
    }
  }

  /** It costs money, so it is sent once whatever happens. */
  async create(body, signal) {
    const request = { body, signal, seconds: UPLOAD_SECONDS };
    const { document, etag } = await this.#send("POST", this.#root, "/sessions", request);
    if (!document?.session_id) throw new SessionError("unavailable", "No session came back.");
    this.sessionUrl = `${this.#root}/sessions/${encodeURIComponent(document.session_id)}`;
    this.#etag = etag;
    this.#eventToken = document.events?.event_token;
    return document;
  }

  /** Any other call is safe to repeat. */
  async call(method, path, options = {}) {
    const { attempts = ATTEMPTS, signal = this.#closing } = options;
    for (let attempt = 1, renewed = false; ; attempt++) {
      try {
        const etag = method === "PATCH" && (options.etag ?? this.#etag);
        const reply = await this.#send(method, this.sessionUrl, path, { ...options, etag, signal });
        if (method === "PATCH" || options.keepEtag) this.#etag = reply.etag;
        return reply.document;
      } catch (error) {
        signal?.throwIfAborted();
        const { kind, status, retryAfter = 0 } = error;
        if (attempt >= attempts || retryAfter > LONGEST_WAIT_SECONDS) throw error;
        if (method === "PATCH" && (status === 412 || status === 428)) {
          await this.call("GET", "", { keepEtag: true });
        } else if (status === 401 && !renewed && typeof this.#credential === "function") {
          // Only now: a browser token keeps its session when it expires, and a new one may not.
          renewed = true;
          await this.renewToken();
        } else if (["network", "limit", "unavailable"].includes(kind)) {
          await sleep(Math.max(retryAfter, backoff(attempt - 1)), signal);
        } else {
          throw error;
        }
      }
    }
  }

  /** Reads events, and reconnects, until the session is closed or found to be over. */
  async follow(onEvent) {
    for (let failures = 0, first = true; !this.#closing.aborted; first = false) {
      let wait = 0;
      try {
        if (!first) await this.#renewEventToken();
        for await (const { id, event = "message", data, retry } of this.#events()) {
          this.#lastEventId = id ?? this.#lastEventId;
          wait = Number(retry) / 1000 || wait;
          if (data === undefined) continue;
          failures = 0;
          const document = parse(data) ?? {};
          this.#trace({ direction: "in", name: event, data: document });
          onEvent(event, document);
        }
      } catch (error) {
        if (error.kind === "ended") return;
        wait = error.retryAfter ?? 0;
      }
      await sleep(Math.max(wait, backoff(failures++)), this.#closing);
    }
  }

  async #renewEventToken() {
    try {
      const state = await this.call("GET", "", { attempts: 2 });
      this.#eventToken = state?.events?.event_token ?? state?.event_token ?? this.#eventToken;
    } catch (error) {
      if (error.kind !== "auth") throw error; // The old event token may outlive the credential.
    }
  }

  // EventSource would hide the status, Retry-After and the heartbeats.
  async *#events() {
    const url = `${this.sessionUrl}/events?event_token=${encodeURIComponent(this.#eventToken)}`;
    const headers = this.#lastEventId ? { "last-event-id": this.#lastEventId } : {};
    const silence = new AbortController();
    const signal = AbortSignal.any([this.#closing, silence.signal]);
    const startTimer = () => setTimeout(() => silence.abort(), SILENCE_SECONDS * 1000);
    let timer = startTimer();
    try {
      const response = await fetch(url, { headers, signal });
      this.#trace({ direction: "out", name: "GET /events", status: response.status });
      if (!response.ok) throw refusal(parse(await response.text()), response);
      const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
      for (let rest = "", chunk; !(chunk = await reader.read()).done; ) {
        clearTimeout(timer);
        timer = startTimer();
        const blocks = (rest + chunk.value).split("\n\n"); // The proxy writes no other line end.
        rest = blocks.pop();
        yield* blocks.map(fieldsOf);
      }
    } finally {
      clearTimeout(timer);
    }
  }

  async #send(method, base, path, { body, etag, signal, seconds = CALL_SECONDS }) {
    const headers = this.#token ? { "x-api-key": this.#token } : {};
    if (body) headers["content-type"] = "application/json";
    if (etag) headers["if-match"] = etag;
    const [name, started] = [`${method} ${path}`.trim(), performance.now()];
    let response, text;
    try {
      response = await fetch(base + path, {
        method,
        headers,
        body: JSON.stringify(body),
        signal: AbortSignal.any([AbortSignal.timeout(seconds * 1000), signal].filter(Boolean)),
        cache: "no-store", // Or a GET could be answered 304, with no fresh event token.
        keepalive: method === "DELETE", // It has to outlive the page.
      });
      text = await response.text();
    } catch (cause) {
      signal?.throwIfAborted();
      this.#trace({ direction: "out", name });
      const message = "No answer. The service is unreachable, or refuses this page's origin.";
      throw new SessionError("network", message, { cause });
    }
    const milliseconds = performance.now() - started;
    this.#trace({ direction: "out", name, status: response.status, milliseconds });
    if (!response.ok) throw refusal(parse(text), response);
    return { document: parse(text), etag: response.headers.get("etag") };
  }
}

/** An error reply, or an `error` event, as a SessionError. */
function refusal(problem, response) {
  const status = response?.status ?? problem.status ?? 500;
  let kind = KINDS[status] ?? (status >= 500 || status === 408 ? "unavailable" : "invalid");
  if (status < 500 && /moderat/i.test(`${problem?.type} ${problem?.title}`)) kind = "moderation";
  if (EXHAUSTED.includes(problem?.type)) kind = "limit"; // A 403 that no new token fixes.
  const header = response?.headers.get("retry-after");
  const wait = /^\d+$/.test(header) ? Number(header) : (Date.parse(header) - Date.now()) / 1000;
  const message = problem?.detail ?? problem?.title ?? `The service answered ${status}.`;
  const retryAfter = wait >= 0 ? wait : undefined;
  const facts = { status, code: problem?.type, retryAfter, resetsAt: problem?.resets_at };
  return new SessionError(kind, message, facts);
}

function ending(reason) {
  const kind = KINDS_OF_REASON[reason] ?? "ended";
  return new SessionError(kind, `The session has ended (${reason}).`, { code: reason });
}

function noMedia(code) {
  return new SessionError("network", NO_MEDIA[code], { code });
}

async function countFrames(peer) {
  const frames = { sent: 0, received: 0 };
  for (const { type, framesSent = 0, framesDecoded = 0 } of (await peer.getStats()).values()) {
    if (type === "outbound-rtp") frames.sent += framesSent;
    if (type === "inbound-rtp") frames.received += framesDecoded;
  }
  return frames;
}

async function steering({ prompt, enhance, image }) {
  const data = image instanceof Blob ? await dataUrl(image) : image;
  if (data && typeof data !== "string") {
    throw new SessionError("invalid", "An image must be a Blob, a data URL or base64.");
  }
  const image_data = data ? data.replace(/^data:.*?;base64,/, "") : undefined;
  return { prompt: prompt || undefined, enhance_prompt: enhance, image_data };
}

function dataUrl(blob) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result);
    reader.onerror = () => reject(new SessionError("invalid", "The image could not be read."));
    reader.readAsDataURL(blob);
  });
}

function fieldsOf(block) {
  const fields = {};
  for (const [, name, value] of block.matchAll(/^(id|event|data|retry): ?([^\n]*)/gm)) {
    fields[name] = name in fields ? `${fields[name]}\n${value}` : value;
  }
  return fields;
}

function parse(text) {
  try {
    return JSON.parse(text);
  } catch {
    return undefined; // An empty reply, or a gateway's own error page.
  }
}

/** Seconds, with jitter, so that the clients of a lost replica do not all return at once. */
function backoff(failures) {
  return Math.min(0.25 * 2 ** failures, 10) * (0.5 + Math.random() / 2);
}

function sleep(seconds, signal) {
  return new Promise((resolve) => {
    const wake = () => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", wake);
      resolve(undefined);
    };
    const timer = setTimeout(wake, signal?.aborted ? 0 : seconds * 1000);
    signal?.addEventListener("abort", wake);
  });
}

/** A function that runs the tasks given to it one at a time. */
function queue() {
  let last = Promise.resolve();
  return (task) => {
    const result = last.then(task);
    last = result.catch(() => {});
    return result;
  };
}

function deferred() {
  const parts = {};
  parts.promise = new Promise((resolve, reject) => Object.assign(parts, { resolve, reject }));
  parts.promise.catch(() => {}); // Nobody has to wait for it: onError tells of failures too.
  return parts;
}
