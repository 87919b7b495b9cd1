/** Starts a session and returns at once. Throws a TypeError if a required option is missing. */
export function connect(options: ConnectOptions): Session;

export interface ConnectOptions {
  /** The proxy's base URL, with any prefix and mount: the part before `/v1/realtime/sessions`. */
  url: string | URL;
  /**
   * A browser token or a JWT. A function is called at the start, and again after a 401. With
   * `null` none is sent, for an app that mounts the proxy and knows the page by its cookie.
   */
  token: string | (() => string | Promise<string>) | null;
  model: string;
  /** What to send. Its tracks stay yours: closing does not stop them. */
  stream: MediaStream;
  prompt?: string;
  image?: ImageSource;
  /** Whether the service may elaborate on the prompt. */
  enhance?: boolean;
  /** For the peer connection. The server's ICE servers are added to those given here. */
  rtcConfiguration?: RTCConfiguration;
  /** How long media may take to connect, or to come back after a break or a stall. Default 45. */
  timeoutSeconds?: number;
  onState?: (state: State) => void;
  /** The running total of seconds used. */
  onTick?: (seconds: number) => void;
  /** Every failure but those of `setPrompt` and `setImage`. Default `console.error`. */
  onError?: (error: SessionError) => void;
  /** Each request and each event, for a log. */
  onSignal?: (signal: Signal) => void;
}

export interface Session {
  /** The returned video. It can be given to a `<video>` at once. */
  readonly stream: MediaStream;
  readonly state: State;
  /** Set once the session is created. */
  readonly id: string | undefined;
  /** For `getStats()`. */
  readonly peer: RTCPeerConnection;
  /** Resolves when media is connected. Rejects with a SessionError if the session ends first. */
  readonly connected: Promise<void>;
  /** Resolves however the session ends, and never rejects. */
  readonly ended: Promise<Summary>;
  /** Changes are applied in order. A refusal rejects, and the session goes on. */
  setPrompt(prompt: string, options?: { enhance?: boolean }): Promise<void>;
  setImage(image: ImageSource, options?: { prompt?: string; enhance?: boolean }): Promise<void>;
  /** Ends the session, in any state, and returns `ended`. */
  close(): Promise<Summary>;
}

/** A Blob or File, a base64 data URL, or bare base64. */
export type ImageSource = Blob | string;

export type State = "connecting" | "connected" | "reconnecting" | "closing" | "closed";

export interface Summary {
  reason: EndReason;
  /** The service's figure, or else the last tick. */
  billedSeconds?: number;
  /** Known when the client ended the session. */
  durationSeconds?: number;
  /** Why the session failed, or why its end could not be confirmed. */
  error?: SessionError;
}

export type EndReason =
  | "disconnect"
  | "timeout"
  | "moderation_violation"
  | "ice_failure"
  | "error"
  /** The budget is spent, at the start or on the way. */
  | "budget_exhausted"
  /** The prepaid credit is spent, at the start or on the way. Connect again after a top-up. */
  | "credit_exhausted"
  /** The user or the token was revoked. */
  | "revoked"
  /** The tenant's backend ended it. */
  | "tenant"
  /** The service's operator ended it. */
  | "operator"
  | "tenant_disabled"
  /** Its event stream was closed for longer than the tenant allows. */
  | "client_gone"
  /** The client gave up: see `error`. */
  | "failed"
  /** It ended while the event stream was down, so the reason is unknown. */
  | "gone"
  | (string & {});

export type Signal =
  /** A request such as `PATCH` or `POST /prompt`. With no answer it has no status. */
  | { direction: "out"; name: string; status?: number; milliseconds?: number }
  | { direction: "in"; name: string; data: Record<string, unknown> };

export type ErrorKind =
  | "moderation"
  | "limit"
  | "auth"
  | "network"
  | "unavailable"
  | "invalid"
  | "ended";

export class SessionError extends Error {
  constructor(
    kind: ErrorKind,
    message: string,
    facts?: {
      status?: number;
      code?: string;
      retryAfter?: number;
      resetsAt?: string;
      cause?: unknown;
    },
  );
  readonly kind: ErrorKind;
  readonly status: number | undefined;
  /**
   * The reply's `type`, such as `rate_limited` or `budget_exhausted`. For media that does not
   * flow: `no_address`, `no_path` or `stalled`.
   */
  readonly code: string | undefined;
  /** Seconds to wait before trying again. */
  readonly retryAfter: number | undefined;
  /** When a spent budget starts again, in ISO 8601. */
  readonly resetsAt: string | undefined;
}
