// Compiled by test_declarations.py, beside client.d.ts and a copy of client.js named module.js.

import * as declared from "./client.js";
import { connect, SessionError, type State, type Summary } from "./client.js";
import * as actual from "./module.js";

// The module has all that is declared, and exports nothing else.
actual satisfies typeof declared;
declared satisfies Record<keyof typeof actual, unknown>;

declare const stream: MediaStream;
declare const video: HTMLVideoElement;

const session = connect({
  url: "https://rtc.example.com",
  token: async () => (await fetch("/my/token")).text(),
  model: "studio",
  stream,
  onState: (state) => state satisfies State,
  onTick: (seconds) => seconds.toFixed(1),
  onSignal: (signal) => (signal.direction === "in" ? signal.data : signal.status),
});
video.srcObject = session.stream;
try {
  await session.connected;
  await session.setImage(new Blob(), { prompt: "Wear this" });
} catch (error) {
  if (error instanceof SessionError && error.kind === "limit") error.retryAfter?.toFixed();
  // @ts-expect-error There is no such kind.
  if (error instanceof SessionError && error.kind === "quota") throw error;
}
(await session.close()) satisfies Summary;

// @ts-expect-error The model is missing.
connect({ url: "", token: "", stream });
// @ts-expect-error A number is no image.
session.setImage(7);
