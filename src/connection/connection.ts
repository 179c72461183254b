import { handled, toReason, type RMIError } from "../base/errors.js";
import { ASYNC_DISPOSE } from "../base/platform.js";
import { servedNow } from "../calls/current-call.js";
import { serving } from "../calls/served-call.js";
import type { ConnectionState, Endpoint } from "./endpoint.js";
import { ScopeAccess, type ScopeOperations } from "./scope-access.js";
import { need } from "./settings.js";
import type { RMIStatistics } from "./statistics.js";
import type { RMIVariables } from "./variables.js";

export interface ConnectionEvents {
  /** Closed for good, with the failure, or the peer's reason as `error.reason`, if there is either. */
  close: (error: RMIError | undefined) => unknown;
  /** An error that has no caller: a lost session, a failed one-way call, a listener or a clean-up that threw. */
  error: (error: unknown) => unknown;
  state: (state: ConnectionState) => unknown;
  /** A new session has replaced a lost one. Roots and context variables work again, and the keep functions are running. */
  session: () => unknown;
  /** The peer of a new session states another `version` than the last that was stated. */
  version: (version: string) => unknown;
}

/** @internal What the scopes feature does for a connection. */
export interface ScopeMethods extends ScopeOperations {
  put(endpoint: Endpoint, name: string, object: unknown): void;
  holdNew<Root>(endpoint: Endpoint): RMIVariables<Root>;
  holdNamed<Root>(endpoint: Endpoint, name: string): RMIVariables<Root>;
}

function scopesOf({ options }: Endpoint): ScopeMethods {
  return need(options.features, "scopes");
}

/** One end of a connection. Both ends are equal. `Root` is the type of `root`. */
export class RMIConnection<Root = unknown> extends ScopeAccess<Root> {
  /** @internal */
  constructor(endpoint: Endpoint) {
    super(endpoint);
    endpoint.connection = this;
  }

  get self(): { readonly name: string } {
    return { name: this.endpoint.options.name };
  }

  /** What the peer says of itself. Unlike `identity`, it is not checked. */
  get peer(): { readonly name: string; readonly version?: string } {
    const { peerName: name, peerVersion: version } = this.endpoint;
    return version === undefined ? { name } : { name, version };
  }

  /** On a server, what `authenticate` returned. */
  get identity(): unknown {
    return this.endpoint.identity;
  }

  get protocolVersion(): number {
    return this.endpoint.protocolVersion;
  }

  get state(): ConnectionState {
    return this.endpoint.state;
  }

  /** A snapshot. */
  get statistics(): RMIStatistics {
    const { session, sessions, retryQueue, traffic, monitor } = this.endpoint;
    return {
      exports: session.exports.size,
      imports: session.imports.size,
      pendingCalls: sessions.reduce((sum, { outgoing }) => sum + outgoing.size, retryQueue?.size ?? 0),
      liveValues: session.extensions?.get("liveValues")?.size ?? 0,
      bufferedBytes: session.link.buffered,
      ...traffic,
      ...monitor?.statistics(session.exports.scopes),
    };
  }

  /** 0 to 4. */
  get traceLevel(): number {
    return this.endpoint.monitor?.level ?? 0;
  }

  set traceLevel(level: number) {
    this.endpoint.setTraceLevel(level);
  }

  /** Offers an object to the peer by name; it is sent by reference from now on. `null` removes the name. */
  putContextVariable(name: string, object: unknown): void {
    scopesOf(this.endpoint).put(this.endpoint, name, object);
  }

  getLocalContextVariable<T = unknown>(name: string): T | undefined {
    return this.endpoint.variable(name) as T | undefined;
  }

  /** Opens a scope of its own. */
  newVariables(): RMIVariables<Root> {
    return scopesOf(this.endpoint).holdNew(this.endpoint);
  }

  /** Takes a hold on the scope of that name, which both ends share. */
  getVariables(name: string): RMIVariables<Root> {
    return scopesOf(this.endpoint).holdNamed(this.endpoint, name);
  }

  /** Returns the listener's remover. A close or error listener that comes after the close is called at once. */
  on<Event extends keyof ConnectionEvents>(event: Event, listener: ConnectionEvents[Event]): () => void {
    return this.endpoint.on(event, listener);
  }

  /** Starts closing. Calls in flight may finish, for up to `closeTimeout`; new ones fail. The peer is told `reason`. */
  close(reason?: string): void {
    this.endpoint.close(toReason(reason));
  }

  /** Ends it now. Calls in flight fail, and nothing more is served. The peer is told `reason`. */
  abort(reason?: string): void {
    this.endpoint.abort(toReason(reason));
  }

  /**
   * Asks the client's `auth` again, and runs the server's `authenticate` on it; the session goes on. If the client does
   * not pass, this rejects and the session ends.
   */
  reauthenticate(): Promise<void> {
    return handled(this.endpoint.driver.reauthenticate());
  }

  /** Closes, and resolves when that is done. It resolves at once in the synchronous start of a call that it serves. */
  closeWait(reason?: string): Promise<void> {
    this.close(reason);
    // Closing waits for that call, so that call cannot wait for closing.
    if (serving.call?.session.owner === this.endpoint) return Promise.resolve();
    return new Promise((resolve) => this.on("close", () => resolve()));
  }

  [ASYNC_DISPOSE](): Promise<void> {
    return this.closeWait();
  }
}

export interface CurrentCall {
  readonly connection: RMIConnection;
  /** Fires when the caller cancels, times out or stops the stream that the call returned, and when the session is lost. */
  readonly signal: AbortSignal;
  /** From the caller, and so not to be trusted. */
  readonly metadata: Record<string, unknown>;
  /** For an idempotent call: 32 hexadecimal digits, chosen by the caller, and the same on each attempt. */
  readonly key?: string | undefined;
  /** When the caller stops waiting, by this side's `Date.now()`. Absent if the call has no timeout. */
  readonly deadline?: number | undefined;
}

/** The call being served. Without the option `asyncContext`, ask before the method's first `await`. */
export function currentCall(): CurrentCall | undefined {
  const call = servedNow();
  return (
    call && {
      connection: call.session.owner.connection as RMIConnection,
      metadata: (call.metadata ??= {}),
      key: call.idempotencyKey,
      deadline: call.deadline,
      get signal(): AbortSignal {
        return call.controller.signal;
      },
    }
  );
}
