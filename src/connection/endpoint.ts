import { RMIResourceUnavailableError, guarded, ignore, quote, type RMIError } from "../base/errors.js";
import { statedLimits } from "../base/limits.js";
import { composeChains } from "../calls/chains.js";
import type { CallOwner, Feature } from "../calls/feature.js";
import type { observabilityFeature } from "../features/observability/index.js";
import type { Monitor } from "../features/observability/monitor.js";
import type { Greeting, Handshake } from "../link/handshake.js";
import { noTraffic, type Ending, type Wire } from "../link/wire.js";
import type { Description } from "../objects/contracts.js";
import { describe } from "../objects/description.js";
import type { ProxyOwner, ScopeHost } from "../objects/references.js";
import { ownFlags } from "../session/flags.js";
import { Session, type SessionOwner, type SessionParts } from "../session/session.js";
import type { Budget, Token } from "../values/tokens.js";
import type { Restorers } from "./restorers.js";
import type { RetryQueue } from "./retry-queue.js";
import { need, type Settings } from "./settings.js";

export type ConnectionState = "open" | "reconnecting" | "closing" | "closed";

/** What keeps an endpoint supplied with wires: the client's dialler, or the server. */
export interface ConnectionDriver {
  /** The peer is ready for calls, in a new session. */
  ready?(): void;
  interrupted?(): void;
  /** Cuts short the delay before the next attempt. */
  dialNow?(): void;
  /** Gets another session now, while the present one finishes its calls. Only a client's driver can. */
  replace?(): void;
  /** The program has called `close`. */
  dismissed?(reason: string | undefined): void;
  reauthenticate(): Promise<void>;
  /** A control message about logins. */
  control(message: Token[], budget: Budget, session: Session): void;
  /** Returns whether it will try for another session. */
  ended(ending: Ending): boolean;
  /** The connection has closed, for good. */
  closed(error: RMIError | undefined): void;
  report?(error: unknown): void;
}

type Listener = (value: never) => unknown;

/** @internal What this side says of itself in a handshake. */
export function introduce(options: Settings, root: object | undefined, description = root && describe(root)): Greeting {
  const { name, version, limits, features } = options;
  return {
    name,
    ...(version !== undefined && { version }),
    limits: statedLimits(limits),
    ...ownFlags({ options, features }),
    root: statedRoot(root, description),
  };
}

/** @internal */
export function statedRoot(root: object | undefined, description: Description | undefined): Greeting["root"] {
  return root && (description?.tokens ?? null);
}

/** @internal The endpoint of the connection that a session belongs to. The session of an HTTP batch's client has none. */
export function endpointOf(session: ScopeHost): Endpoint | undefined {
  return (session.owner.connection as { endpoint?: Endpoint }).endpoint;
}

/** The connections of a server have the same features, and so share their chains. */
const chainsByFeatures = new WeakMap<readonly Feature[], CallOwner["chains"]>();

function chainsOf(features: readonly Feature[]): CallOwner["chains"] {
  if (!chainsByFeatures.has(features)) chainsByFeatures.set(features, composeChains(features));
  return chainsByFeatures.get(features)!;
}

export function closedFor(reason: string): RMIError {
  return Object.assign(new RMIResourceUnavailableError(`The peer closed the connection: ${quote(reason)}`), { reason });
}

/** @internal The state of a connection across its sessions. RMIConnection is its public face. */
export class Endpoint implements SessionOwner {
  /** Its RMIConnection. */
  connection!: object;
  readonly traffic = noTraffic();
  /** Only with `collectStatistics`, or once there has been a trace. */
  monitor: Monitor | undefined;
  observer: ProxyOwner["observer"];
  /** The latest, even when it has ended. There is one before the program sees the connection. */
  session!: Session;
  state: ConnectionState = "open";
  /** The failure that closed it, if any. */
  error: RMIError | undefined;
  peerName = "";
  /** The `version` of the latest session's peer, and the last that any peer has stated. */
  peerVersion: string | undefined;
  statedVersion: string | undefined;
  protocolVersion = 0;
  identity: unknown;
  variables: Map<unknown, unknown> | undefined;
  restorers: Restorers | undefined;
  /** Present once a call may outlast a session. */
  retryQueue: RetryQueue | undefined;
  features: readonly Feature[];
  chains: CallOwner["chains"];
  #listeners: Map<string, Set<Listener>> | undefined;
  /** From a lost session until the restorers are done in a new one. */
  #restoring = false;
  /** What "close" listeners are told: the failure, or the peer's reason. */
  #farewell: RMIError | undefined;

  constructor(
    readonly options: Settings,
    readonly driver: ConnectionDriver,
  ) {
    this.chains = chainsOf((this.features = options.features));
    if (options.collectStatistics) this.#startMonitor();
    if (options.traceLevel !== undefined) this.setTraceLevel(options.traceLevel);
    for (const feature of options.features) feature.attach?.(this);
  }

  get finished(): boolean {
    return this.state === "closing" || this.state === "closed";
  }

  /** Those that may be alive. */
  get sessions(): Session[] {
    return [...new Set(this.retryQueue?.retired).add(this.session)];
  }

  get waitsForSessions(): boolean {
    return this.retryQueue !== undefined;
  }

  /** Adds a feature's stages to the chains, unless it is there already. */
  use(feature: Feature): void {
    if (this.features.some(({ name }) => name === feature.name)) return;
    this.chains = chainsOf((this.features = [...this.features, feature]));
  }

  stopUsing(feature: Feature): void {
    this.chains = chainsOf((this.features = this.features.filter((other) => other !== feature)));
  }

  setTraceLevel(level: number): void {
    if (level !== 0 || this.monitor) this.#startMonitor().level = level;
  }

  /** Starts a session, which has no wire yet. Throws if the peer will not do. */
  begin({ version, greeting }: Handshake, parts: SessionParts): Session {
    const earlier: Session | undefined = this.session;
    const session = new Session(this, greeting, parts);
    this.session = session;
    this.protocolVersion = version;
    this.peerName = greeting.name ?? "";
    this.peerVersion = greeting.version ?? undefined;
    if (earlier) session.succeed(earlier);
    return session;
  }

  /** Gives the session its first wire, or a later one. */
  attach(wire: Wire, peerReceived: number): void {
    // What the handshake took counts too.
    for (const key of Object.keys(this.traffic) as (keyof Wire["traffic"])[]) this.traffic[key] += wire.traffic[key];
    wire.traffic = this.traffic;
    this.session.link.attach(wire, peerReceived);
  }

  resumed(): void {
    this.observer?.notify("resumed");
    this.retryQueue?.resumed();
    if (this.session.peerReady && !this.#restoring) this.#setState("open");
  }

  close(reason?: string): void {
    if (this.state === "closed") return;
    this.driver.dismissed?.(reason);
    if (this.state === "closing") {
      // The peer may have started it, with more patience.
      for (const { closing } of this.sessions) closing?.limit(this.options.closeTimeout);
      return;
    }
    this.retryQueue?.beforeClose();
    for (const session of this.sessions) session.close(false, reason);
    if (this.session.failure || this.session.retired) this.finish();
  }

  abort(reason?: string): void {
    if (this.state === "closed") return;
    this.driver.dismissed?.(reason);
    for (const { link, closing } of this.sessions) link.end({ retry: false, reason: reason ?? closing?.reason });
    this.finish();
  }

  /** Closes for good: at once with an error, and else when the retired sessions have ended. No other may be alive. */
  finish(error?: RMIError, peerReason?: string): void {
    if (this.state === "closed") return;
    this.error ??= error;
    this.#farewell ??= error ?? (peerReason ? closedFor(peerReason) : undefined);
    this.driver.closed(this.#farewell);
    if (this.retryQueue?.retired.size) {
      this.#setState("closing");
      if (error) for (const { link } of this.sessions) link.end({ retry: false });
      return;
    }
    this.#setState("closed");
    this.restorers?.closed();
    if (this.error) this.report(this.error);
    this.#emit("close", this.#farewell);
    this.#listeners = this.restorers = undefined;
  }

  variable(name: unknown): unknown {
    return this.variables?.get(name);
  }

  on(event: string, listener: Listener): () => void {
    // Its own function for each registration, so that each remover removes only its own.
    const entry = (value: unknown): unknown => listener(value as never);
    if (this.state === "closed") {
      if (event === "close" || (event === "error" && this.error)) this.#tell(event, entry, this.#farewell);
      return ignore;
    }
    const listeners = (this.#listeners ??= new Map<string, Set<Listener>>()).get(event) ?? new Set();
    this.#listeners.set(event, listeners.add(entry));
    return () => void listeners.delete(entry);
  }

  report(error: unknown): void {
    this.#emit("error", error);
    this.driver.report?.(error);
  }

  sessionControl(session: Session, message: Token[], budget: Budget): void {
    this.driver.control(message, budget, session);
  }

  sessionReady(): void {
    const { session } = this;
    if (!session.peerReady || session.retired) return;
    this.driver.ready?.();
    this.retryQueue?.sessionReady();
    const { peerVersion, statedVersion = peerVersion } = this;
    this.statedVersion = peerVersion ?? statedVersion;
    if (peerVersion !== undefined && peerVersion !== statedVersion) this.#emit("version", peerVersion);
    // The program never saw the sessions that were lost before `connect` resolved.
    if (this.state !== "reconnecting") return void (this.#restoring = false);
    void Promise.resolve(this.restorers?.restore(session)).then(() => {
      if (session.over) return;
      this.#restoring = false;
      if (session.link.connected) this.#setState("open");
      this.#emit("session", undefined);
    });
  }

  sessionInterrupted(error: RMIError): void {
    this.observer?.notify("interrupted", error);
    this.driver.interrupted?.();
    this.#setState("reconnecting");
  }

  // "stale" and "lost" are not public events. "stale" tells a gateway that what it relays of a session will not work
  // again. "lost" tells of every loss of a session, even one with no error and no change of state.

  sessionStale(session: Session): void {
    if (session.over) return;
    this.#emit("stale", session);
    // Without a retry queue there is no next session.
    this.retryQueue?.stale(session);
  }

  sessionClosing(session: Session, retry: boolean): void {
    // A server's closeTimeout always counts, and a client's only if the client itself is closing the connection.
    if (!this.driver.replace) session.closing!.limit(this.options.closeTimeout);
    if (session.retired) return;
    const goesOn = retry && this.driver.replace && this.options.reconnect && !this.finished;
    if (goesOn) this.#emit("stale", session);
    if (goesOn && this.retryQueue) this.retryQueue.retire(session);
    else this.#setState(goesOn ? "reconnecting" : "closing");
  }

  sessionEnded(session: Session, ending: Ending): void {
    if (this.retryQueue?.retired.delete(session)) {
      if (!this.finished && ending.error) this.report(ending.error);
      else if (this.finished && (this.session.failure || this.session.retired)) this.finish();
    } else if (this.driver.ended({ ...ending, retry: ending.retry && !this.finished })) {
      this.#emit("stale", session);
      this.lost(session.failure!);
      if (ending.error) this.report(ending.error);
    } else {
      this.retryQueue?.lost();
      this.finish(ending.error, ending.peerReason);
    }
  }

  lost(failure: RMIError): void {
    this.#restoring = true;
    this.retryQueue?.lost();
    this.restorers?.lost();
    this.#emit("lost", failure);
    this.#setState("reconnecting");
  }

  #startMonitor(): Monitor {
    return (this.monitor ??= new (need<typeof observabilityFeature>(this.features, "observability").Monitor)(this));
  }

  #setState(state: ConnectionState): void {
    if (state === this.state || (this.finished && state !== "closed")) return;
    this.state = state;
    if (this.finished) this.retryQueue?.flush();
    this.#emit("state", state);
  }

  #emit(event: string, value: unknown): void {
    this.observer?.notify(event, value);
    for (const listener of Array.from(this.#listeners?.get(event) ?? [])) this.#tell(event, listener, value);
  }

  #tell(event: string, listener: Listener, value: unknown): void {
    guarded(() => listener(value as never), event === "error" ? ignore : (error) => this.report(error));
  }
}
