// What an observer is told. The trace, the statistics, the inspector and telemetry all use these events. An observer is
// called synchronously, must not keep the values that it is given, and changes no result.
import type { StreamEnd } from "../../base/stream-watchers.js";
import type { Export, Handle } from "../../objects/references.js";
import type { Token } from "../../values/tokens.js";

export interface Observer {
  /** A call starts. An incoming call that is refused before its method is found does not. */
  call?(call: ObservedCall): CallObserver | undefined;
  event?(...event: ConnectionEvent): void;
}

export interface ObservedCall {
  readonly incoming: boolean;
  /** The proxy that is called, or the object that is served. */
  readonly target: unknown;
  readonly method: string;
  readonly args: readonly unknown[];
  readonly oneWay: boolean;
}

export interface CallObserver {
  /** An outgoing call could not be sent at once. It waits for a session, a pending result or an interceptor. */
  held?(): void;
  /** The call's message or its reply has been queued, or has arrived. A call that is sent again has several. */
  message?(tokens: readonly Token[], isReply: boolean): void;
  /** An object or a function was sent or received by reference: in the call, in its reply, or in one of its streams. */
  object?(object: object, received: boolean): void;
  /** The same for a stream or a promise. Those of the call and of its reply come before `ended`. */
  stream?(stream: ObservedStream): StreamObserver | undefined;
  ended?(failed: boolean, value: unknown): void;
}

export interface ObservedStream {
  readonly kind: "stream" | "promise";
  readonly received: boolean;
  /** Whether it is a part of the result, and not of the arguments. */
  readonly isResult: boolean;
}

/** The receiving end reports an item, and an orderly end, when the program reads it. */
export interface StreamObserver {
  item?(value: unknown): void;
  ended?(how: StreamEnd, value: unknown): void;
}

/** A name, and its detail. */
export type ConnectionEvent =
  | ["state", state: string]
  /** The socket broke, and the session waits for another. */
  | ["interrupted", error: Error]
  | ["resumed", undefined]
  | ["connect failed", error: unknown]
  | ["lost", error: Error]
  /** A new session has replaced a lost one. */
  | ["session", undefined]
  | ["version", version: string]
  | ["error", error: unknown]
  | ["close", error: Error | undefined]
  | ["stale", session: object]
  /** This side has released one of the peer's objects, or the peer one of this side's. */
  | ["import released", handle: Handle]
  | ["export released", entry: Export]
  /** A message has arrived that is neither a call nor a reply. */
  | ["message", tokens: Token[]]
  /** A followed value has a new snapshot. `source` is the proxy that some call returned for it. */
  | ["live value", change: { readonly source: object; readonly value: unknown; readonly previous: unknown }];
