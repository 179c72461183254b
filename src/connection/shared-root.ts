// One proxy that stands for the roots of several connections. It lives in a session of its own, which has no peer and
// whose send chain hands each call to a function that chooses the connection.
import { ignore, type RMIError } from "../base/errors.js";
import { forCaller } from "../calls/caller-stack.js";
import { DeferredCall, isSingleUse } from "../calls/deferred-call.js";
import { failureOf } from "../calls/failures.js";
import { sendWithSignal } from "../calls/signals.js";
import type { SessionLink } from "../link/session-link.js";
import { toDescription } from "../objects/description.js";
import { changeClass } from "../objects/proxy.js";
import { handleOf, type Call, type CallListener, type CallResult, type RemoteClass } from "../objects/references.js";
import { ownFlags } from "../session/flags.js";
import { Session } from "../session/session.js";
import type { Written } from "../values/snapshot.js";
import type { RMIConnection } from "./connection.js";

/** A call on a shared root. It can be sent on one connection after another. */
export class RoutedCall extends DeferredCall implements CallListener {
  /** False once it has been sent with an argument that can be sent only once, such as a stream. */
  canRepeat = true;
  /** Whether some attempt may have run. */
  mayHaveRun = false;
  /** Until its first attempt. */
  #original: Call | undefined;
  #isCaptured = false;

  constructor(call: Call) {
    super(call);
    this.#original = call;
  }

  get isIdempotent(): boolean {
    return this.call.options.key !== undefined;
  }

  /** Whether one of its arguments is a proxy from that connection. */
  hasProxyOf(connection: RMIConnection): boolean {
    const values = this.#isCaptured ? this.references : this.call.args;
    return values.some((value) => handleOf(value)?.scope.host.owner === connection.endpoint);
  }

  /** Makes one attempt, which passes the observers and interceptors of that connection. `signal` gives the attempt up. */
  sendTo(connection: RMIConnection, signal: AbortSignal | undefined): CallResult {
    const { chains, features } = connection.endpoint;
    const self = connection.root as object;
    const call = { ...(this.#original ?? this.copy()), handle: handleOf(self)!, self, listeners: [this] };
    this.#original = undefined;
    // The message would show the call as the interceptors have changed it, and the next attempt passes them again.
    if (features.some(({ name }) => name === "outgoing interceptors")) this.#captureOnce();
    const result = sendWithSignal(call, signal, chains.send);
    this.#captureOnce();
    return result;
  }

  sent(_id: number, _scope: unknown, message: Written): void {
    if (message.references?.some(isSingleUse)) this.canRepeat = false;
    if (!this.#isCaptured) this.captureFrom(message);
    this.#isCaptured = true;
  }

  override wait(onEnd: () => void): Promise<unknown> {
    this.#original = undefined;
    this.#captureOnce();
    return super.wait(onEnd);
  }

  /** Returns the error with which the library fails this call for that reason. */
  failure(cause: unknown): RMIError {
    return failureOf(this.call.method, cause, "not-run");
  }

  #captureOnce(): void {
    if (this.#isCaptured) return;
    this.#isCaptured = true;
    try {
      this.capture(true);
    } catch {
      // Sending reports that the arguments cannot be sent, unless an interceptor replaces them.
    }
  }
}

/** Nothing is ever sent on it. */
const noLink = { send: ignore, scheduleFlush: ignore, sender: { queued: 0, written: 0 } } as unknown as SessionLink;

function classOf({ root }: RMIConnection): RemoteClass | undefined {
  return handleOf(root)?.remoteClass;
}

export class SharedRoot {
  /** Absent if the first connection's peer has no root. */
  readonly proxy: object | undefined;
  readonly #session: Session<SessionLink>;

  /** It takes its options, and the class of its proxy, from the first connection. */
  constructor(first: RMIConnection, route: (call: RoutedCall) => CallResult, report: (error: unknown) => void) {
    const { options } = first.endpoint;
    const { features } = options;
    const send = (call: Call): CallResult => {
      const result = route(new RoutedCall(call));
      return result && forCaller(result);
    };
    const chains = { send, resend: send, serve: ignore };
    const owner = { options, features, chains, connection: {}, finished: false, waitsForSessions: true, report };
    const known = classOf(first);
    const methods = known?.methods.map((name) => ({ name }));
    const root = first.root && (known ? toDescription(known.stubs, methods!).tokens : null);
    const greeting = { ...ownFlags(owner), root: root as never };
    this.#session = new Session(owner, greeting, { resumeWindow: 0, createLink: () => noLink });
    this.proxy = this.#session.rootIn(this.#session.defaultScope);
  }

  /** Gives the proxy the methods that any of those roots has, since the connections may lead to several releases. */
  learn(newest: RMIConnection, others: readonly RMIConnection[]): void {
    const [known, handle] = [classOf(newest), handleOf(this.proxy)];
    if (!known || !handle?.remoteClass) return;
    const methods = new Set([newest, ...others].flatMap((connection) => classOf(connection)?.methods ?? []));
    changeClass(handle, { stubs: known.stubs, methods: [...methods] }, this.#session.owner.options.stub);
  }

  close(): void {
    if (!this.#session.failure) this.#session.ended({ retry: false });
  }
}
