import { currentContext, inContext } from "../base/async-context.js";
import { onAbort, throwIfAborted } from "../base/abort.js";
import {
  RMIConfigurationError,
  RMIConnectionRefusedError,
  RMIError,
  RMIIOFailureError,
  RMIResourceUnavailableError,
  expectOfPeer,
  guarded,
  ignore,
  messageOf,
  toReason,
} from "../base/errors.js";
import { after, type Timer } from "../base/timers.js";
import type { Feature } from "../calls/feature.js";
import { readHandshake, sendHello, sendWelcome, welcomeLimits, type Handshake } from "../link/handshake.js";
import { Link } from "../link/link.js";
import { LEAVING, LOGIN_REFUSED } from "../link/protocol.js";
import type { Transport } from "../link/transport.js";
import { Wire, type Ending } from "../link/wire.js";
import type { Session } from "../session/session.js";
import type { Budget, Token } from "../values/tokens.js";
import { RMIConnection } from "./connection.js";
import { Endpoint, closedFor, introduce, type ConnectionDriver } from "./endpoint.js";
import { Login } from "./login.js";
import { resolveOptions, type ConnectionOptions } from "./options.js";
import { watchPage } from "./page.js";

export type TransportFactory = () => Transport | Promise<Transport>;

export interface DialOptions extends ConnectionOptions {
  /**
   * The credentials for the server's `authenticate`: a value, or a function that is called before each login. `refused`
   * is true if the server has just refused the last credentials, so a cached token should be renewed.
   */
  auth?: ((attempt: { refused: boolean }) => unknown) | NonNullable<unknown> | null | undefined;
  /** Cancels connecting. It has no effect once `connect` has resolved. */
  signal?: AbortSignal;
  /** Keeps trying until the server is up, instead of rejecting when the first attempt fails. */
  waitForServer?: boolean;
}

/** A function whose parameter has a default keeps that default, except in a second attempt. */
export function credentialsOf({ auth }: DialOptions, refused = false): unknown {
  if (typeof auth !== "function") return auth;
  return refused || auth.length > 0 ? auth({ refused }) : (auth as () => unknown)();
}

/** @internal */
export function dial(
  target: Transport | TransportFactory,
  options: DialOptions,
  features: readonly Feature[],
): Promise<RMIConnection> {
  return new Promise((resolve, reject) => new Dialler(target, options, features, { resolve, reject }).start());
}

interface Caller {
  resolve(connection: RMIConnection): void;
  reject(error: unknown): void;
}

interface Attempt {
  wire?: Wire;
  /** Whether the server has said that its refusal allows no second attempt. */
  isLast?: boolean;
}

/** Drives a client's connection: it opens the first session, resumes it, and replaces it when it is lost. */
class Dialler implements ConnectionDriver {
  readonly #target: Transport | TransportFactory;
  readonly #options: DialOptions;
  readonly #endpoint: Endpoint;
  readonly #connection: RMIConnection;
  readonly #login: Login;
  /** Set until `connect` has settled. */
  #caller: Caller | undefined;
  /** That of the caller of `connect`. An attempt may be started by another user's call, and `auth` must not see that. */
  readonly #context = currentContext();
  #attempt: Attempt | undefined;
  /** The backoff, or the attempt's time-out. */
  #timer: Timer | undefined;
  #failures = 0;
  #replacedAt = -Infinity;
  /** The id and the secret that resume the current session. */
  #ticket: { session?: string; secret?: string } | undefined;
  /** Set from a refused login until the second attempt has passed. */
  #refusal: RMIError | undefined;
  /** Whether that login was within a session. A new session could then run the program's calls as another user. */
  #resumeOnly = false;
  #stopped = false;
  #pageIsAway = false;
  #stopWatchingPage: (() => void) | undefined;
  #stopListening: (() => void) | undefined;

  constructor(
    target: Transport | TransportFactory,
    options: DialOptions,
    features: readonly Feature[],
    caller: Caller,
  ) {
    this.#target = target;
    this.#options = options;
    this.#caller = caller;
    const settings = resolveOptions(options, features);
    // A transport is used once, so reconnecting needs a factory.
    if (typeof target !== "function") settings.reconnect = false;
    this.#endpoint = new Endpoint(settings, this);
    this.#connection = new RMIConnection(this.#endpoint);
    this.#login = new Login(this.#endpoint, () => credentialsOf(options));
  }

  get #session(): Session | undefined {
    const session = this.#endpoint.session as Session | undefined;
    return session?.failure || session?.retired ? undefined : session;
  }

  get #delays(): { minDelay: number; maxDelay: number } {
    return this.#endpoint.options.reconnect || { minDelay: 100, maxDelay: 10_000 };
  }

  start(): void {
    const { signal } = this.#options;
    throwIfAborted(signal);
    this.#stopListening = signal && onAbort(signal, (reason) => this.#giveUp(reason));
    this.#stopWatchingPage = watchPage({
      online: () => {
        // An attempt that began on the old network may hang until it times out.
        if (this.#attempt && !this.#caller) this.#attemptFailed(this.#attempt, { retry: true });
        this.dialNow();
      },
      visible: () => this.dialNow(),
      closing: () => {
        const session = this.#session;
        if (session?.peer.keeps) session.link.sendControl([LEAVING]);
        return session?.peer.keeps === true;
      },
      left: () => {
        this.#pageIsAway = true;
        this.#cancelAttempt();
        for (const session of this.#endpoint.sessions) session?.link.end({ retry: true });
      },
      returned: () => {
        if (!this.#pageIsAway) return;
        this.#pageIsAway = false;
        this.dialNow();
      },
    });
    this.#dial();
  }

  ready(): void {
    this.#failures = 0;
    this.#stopListening?.();
    if (this.#caller) this.#endpoint.state = "open";
    this.#caller?.resolve(this.#connection);
    this.#caller = undefined;
  }

  interrupted(): void {
    this.#backOff();
  }

  replace(): void {
    const now = performance.now();
    this.#ticket = undefined;
    // A server that drains each session as soon as it starts must not cause a tight loop.
    if (now - this.#replacedAt < this.#delays.minDelay) this.#backOff();
    else this.dialNow();
    this.#replacedAt = now;
  }

  ended(ending: Ending): boolean {
    this.#ticket = undefined;
    if (this.#resumeOnly && ending.retry) this.#giveUp(this.#refusal);
    if (!this.#mayRetry(ending)) {
      this.#reject(ending.error ?? (ending.peerReason && closedFor(ending.peerReason)));
      return false;
    }
    this.#backOff();
    return true;
  }

  reauthenticate(): Promise<void> {
    return this.#login.start();
  }

  control(message: Token[], _budget: Budget, session: Session): void {
    const [type, , text, reason] = message;
    if (type !== LOGIN_REFUSED) return this.#login.control(message, session);
    if (session.retired) return;
    this.#refusal = Object.assign(new RMIConnectionRefusedError(messageOf(text)), { reason: toReason(reason) });
    this.#resumeOnly = true;
    this.#login.refused();
    session.link.interrupt("the login was refused");
    this.dialNow();
  }

  closed(error: RMIError | undefined): void {
    this.#login.closed(error);
    this.#stopped = true;
    this.#cancelAttempt();
    this.#stopListening?.();
    this.#stopWatchingPage?.();
  }

  #mayRetry({ retry, error }: Ending): boolean {
    if (!retry || this.#stopped || typeof this.#target !== "function") return false;
    if (!this.#caller) return this.#endpoint.options.reconnect !== false;
    // While `connect` is pending there is no listener to report a wrong option to, so it rejects.
    return this.#options.waitForServer === true && !(error instanceof RMIConfigurationError);
  }

  #reject(reason: unknown): void {
    this.#caller?.reject(reason ?? new RMIResourceUnavailableError("The peer closed the connection"));
  }

  #giveUp(reason: unknown, peerReason?: string): void {
    this.#reject(reason);
    const error = reason instanceof RMIError ? reason : undefined;
    this.#session?.link.end({ error, retry: false, peerReason });
    this.#endpoint.finish(error, peerReason);
  }

  #backOff(): void {
    if (this.#attempt || this.#stopped || this.#pageIsAway) return;
    const { minDelay, maxDelay } = this.#delays;
    // The jitter is applied after the cap. Otherwise clients that were cut off together would keep retrying together.
    const delay = Math.min(maxDelay, minDelay * 2 ** this.#failures++) * (0.5 + Math.random() / 2);
    clearTimeout(this.#timer);
    this.#timer = after(delay, () => this.#dial());
  }

  dialNow(): void {
    if (!this.#attempt && !this.#stopped && !this.#pageIsAway && !this.#session?.link.connected) this.#dial();
  }

  #cancelAttempt(): void {
    clearTimeout(this.#timer);
    // The server may have made a session already, which it would otherwise keep for the whole resume window.
    this.#attempt?.wire?.sayGoodbye({ retry: false });
    this.#attempt = undefined;
  }

  #attemptFailed(attempt: Attempt, ending: Ending, cause: unknown = ending.error): void {
    if (attempt !== this.#attempt) return;
    this.#attempt.wire?.abort();
    this.#cancelAttempt();
    this.#endpoint.observer?.notify("connect failed", cause);
    if (!this.#mayRetry(ending)) {
      if (this.#caller || this.#refusal || attempt.isLast || !(cause instanceof RMIConnectionRefusedError)) {
        return this.#giveUp(cause ?? (ending.peerReason ? undefined : this.#refusal), ending.peerReason);
      }
      this.#refusal = cause;
      return this.dialNow();
    }
    this.#backOff();
    if (cause && !(cause instanceof RMIIOFailureError)) this.#endpoint.report(cause);
  }

  #dial(): void {
    void inContext(this.#context, () => this.#makeAttempt());
  }

  async #makeAttempt(): Promise<void> {
    const { options } = this.#endpoint;
    const attempt: Attempt = (this.#attempt = {});
    clearTimeout(this.#timer);
    this.#timer = after(options.heartbeat.timeout, () => {
      const error = new RMIIOFailureError(`No handshake within heartbeat.timeout (${options.heartbeat.timeout} ms)`);
      this.#attemptFailed(attempt, { error, retry: true });
    });
    try {
      const credentials = await credentialsOf(this.#options, !!this.#refusal);
      if (attempt !== this.#attempt) return;
      const transport = typeof this.#target === "function" ? await this.#target() : this.#target;
      if (attempt !== this.#attempt) return guarded(() => transport.close(), ignore);
      const wire: Wire = (attempt.wire = new Wire(transport, welcomeLimits, {
        frame: (frame, budget) => {
          const [type, mayResume] = frame[2] as Token[];
          if (type !== LOGIN_REFUSED) this.#greeted(wire, readHandshake(wire, frame, budget));
          // The goodbye, with the error, comes next.
          else if (mayResume) this.#resumeOnly = true;
          else attempt.isLast = true;
        },
        ended: (ending) => this.#attemptFailed(attempt, ending),
      }));
      wire.open();
      sendHello(wire, {
        ...introduce(options, options.root),
        credentials,
        logins: true,
        retriesLogin: true,
        resumeOnly: this.#resumeOnly,
        resumeWindow: options.reconnect ? options.reconnect.resumeWindow : 0,
        ...(this.#ticket && { ...this.#ticket, received: this.#session?.link.receiver.sequence }),
      });
    } catch (error) {
      // Before the first session, an error in the program's own code is reported at once, even with waitForServer.
      this.#attemptFailed(attempt, { retry: !this.#caller || error instanceof RMIIOFailureError }, error);
    }
  }

  /** What this throws ends the wire, and so fails the attempt. */
  #greeted(wire: Wire, handshake: Handshake): void {
    const { isHello, version, greeting } = handshake;
    const endpoint = this.#endpoint;
    const { options } = endpoint;
    // Both ends called `connect`. The answer serves a peer that was not yet listening for this side's HELLO.
    if (isHello) sendWelcome(wire, version, introduce(options, options.root));

    if (greeting.received !== undefined && !isHello) {
      const session = this.#session;
      if (!session) throw new RMIIOFailureError("The session ended while it was being resumed");
      expectOfPeer(session.link.sender.canResumeFrom(greeting.received), "handshake");
      this.#attempted();
      endpoint.attach(wire, greeting.received);
      if (session.failure) return;
      if (session.peerReady && !session.link.stuck) this.#failures = 0;
      this.#login.attached();
      return endpoint.resumed();
    }

    // An older server ignores `resumeOnly`.
    if (this.#resumeOnly) return this.#giveUp(this.#refusal);
    this.#session?.link.end({ error: new RMIIOFailureError("the server no longer has this session"), retry: true });
    if (wire.closed) return;
    const { session: id, secret, resumeWindow = 0 } = greeting;
    const ownWindow = options.reconnect && !isHello ? options.reconnect.resumeWindow : 0;
    const session = endpoint.begin(handshake, {
      resumeWindow: Math.min(ownWindow, resumeWindow),
      createLink: (handler, settings) => new Link(handler, settings),
    });
    this.#attempted();
    this.#ticket = { session: id, secret };
    session.setRoot(options.root);
    session.servesRoot = true;
    endpoint.attach(wire, 0);
    this.#login.attached(!isHello && greeting.logins === true);
    if (session.peerReady) endpoint.sessionReady();
  }

  #attempted(): void {
    this.#attempt = this.#refusal = undefined;
    this.#resumeOnly = false;
    clearTimeout(this.#timer);
  }
}
