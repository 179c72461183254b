import { RMIResourceUnavailableError, guarded, ignore, quote, type RMIError } from "../base/errors.js";
import { statedLimits } from "../base/limits.js";
import type { Supervisor } from "../calls/supervisor.js";
import type { Monitor } from "../features/observability/monitor.js";
import type { Rebinder } from "../features/scopes/rebinder.js";
import type { Greeting, Handshake } from "../link/handshake.js";
import { noTraffic, type Ending, type Wire } from "../link/wire.js";
import { describe } from "../objects/description.js";
import { Session, type SessionOwner } from "../session/session.js";
import type { Budget, Token } from "../values/tokens.js";
import type { Holder } from "./holder.js";
import type { Restorers } from "./restorers.js";
import { need, type Features, type Settings } from "./settings.js";

export type ConnectionState = "open" | "reconnecting" | "closing" | "closed";

/** What keeps an endpoint supplied with wires: the client's dialler, or the server. */
export interface Keeper {
  /** The peer is ready for calls, in a new session. */
  ready?(): void;
  interrupted?(): void;
  /** Cuts short the delay before the next attempt. */
  dialNow?(): void;
  /** Gets another session now, while the present one finishes its calls. Only a client's keeper can. */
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
export function introduce({ name, limits, features, promptCollections }: Settings, root: object | undefined): Greeting {
  return {
    name,
    limits: statedLimits(limits),
    fetches: features.liveValues !== undefined,
    resizes: true,
    decimals: true,
    revokes: true,
    keeps: true,
    collects: promptCollections !== false,
    pipelines: features.pipelining !== undefined,
    maps: features.pipelining?.maps,
    root: root && (describe(root)?.tokens ?? null),
  };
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
  observer: Monitor | undefined;
  /** The latest, even when it has ended. There is one before the program sees the connection. */
  session!: Session;
  state: ConnectionState = "open";
  /** The failure that closed it, if any. */
  error: RMIError | undefined;
  peerName = "";
  protocolVersion = 0;
  identity: unknown;
  variables: Map<unknown, unknown> | undefined;
  restorers: Restorers | undefined;
  rebinder: Rebinder | undefined;
  holder: Holder | undefined;
  #listeners: Map<string, Set<Listener>> | undefined;
  /** From a lost session until the restorers are done in a new one. */
  #restoring = false;
  /** What "close" listeners are told: the failure, or the peer's reason. */
  #farewell: RMIError | undefined;

  constructor(
    readonly options: Settings,
    readonly keeper: Keeper,
  ) {
    if (options.collectStatistics) this.#monitor();
    if (options.reconnect && options.reconnect.holdCalls > 0) this.holdCalls(need(options.features, "heldCalls"));
    this.setTraceLevel(options.traceLevel ?? options.features.observability?.defaultTraceLevel() ?? 0);
  }

  get finished(): boolean {
    return this.state === "closing" || this.state === "closed";
  }

  /** Those that may be alive. */
  get sessions(): Session[] {
    return [...new Set(this.holder?.retired).add(this.session)];
  }

  get lacksHeldCalls(): boolean {
    return !this.options.features.heldCalls;
  }

  /** `keep` brings the feature along, for a connection that lacks it. */
  holdCalls(brought?: Features["heldCalls"]): void {
    const { reconnect, features } = this.options;
    const feature = features.heldCalls ?? brought;
    if (feature && reconnect && this.keeper.replace) this.holder ??= new feature.Holder(this, reconnect);
  }

  setTraceLevel(level: number): void {
    if (level !== 0 || this.observer) this.#monitor().level = level;
  }

  /** Starts a session, which has no wire yet. Throws if the peer will not do. */
  begin({ version, greeting }: Handshake, resumeWindow: number, supervisor?: Supervisor): Session {
    const earlier = this.session as Session | undefined;
    const session = new Session(this, greeting, resumeWindow, supervisor);
    this.session = session;
    this.protocolVersion = version;
    this.peerName = greeting.name ?? "";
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
    this.holder?.resumed();
    if (this.session.peerReady && !this.#restoring) this.#setState("open");
  }

  close(reason?: string): void {
    if (this.state === "closed") return;
    this.keeper.dismissed?.(reason);
    if (this.state === "closing") {
      // The peer may have started it, with more patience.
      for (const { closing } of this.sessions) closing?.limit(this.options.closeTimeout);
      return;
    }
    for (const session of this.sessions) session.close(false, reason);
    if (this.session.failure || this.session.retired) this.finish();
  }

  abort(reason?: string): void {
    if (this.state === "closed") return;
    this.keeper.dismissed?.(reason);
    for (const { link, closing } of this.sessions) link.end({ retry: false, reason: reason ?? closing?.reason });
    this.finish();
  }

  /** Closes for good: at once with an error, and else when the retired sessions have ended. No other may be alive. */
  finish(error?: RMIError, peerReason?: string): void {
    if (this.state === "closed") return;
    this.error ??= error;
    this.#farewell ??= error ?? (peerReason ? closedFor(peerReason) : undefined);
    this.keeper.closed(this.#farewell);
    if (this.holder?.retired.size) {
      this.#setState("closing");
      if (error) for (const { link } of this.sessions) link.end({ retry: false });
      return;
    }
    this.#setState("closed");
    this.restorers?.closed();
    if (this.error) this.report(this.error);
    this.#emit("close", this.#farewell);
    this.#listeners = this.restorers = this.rebinder = undefined;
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
    this.observer?.error(error);
    this.#emit("error", error);
    this.keeper.report?.(error);
  }

  sessionControl(session: Session, message: Token[], budget: Budget): void {
    this.keeper.control(message, budget, session);
  }

  sessionReady(): void {
    const { session } = this;
    if (!session.peerReady || session.retired) return;
    this.keeper.ready?.();
    this.holder?.sessionReady();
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
    this.observer?.event(`interrupted: ${error.message}`);
    this.keeper.interrupted?.();
    this.#setState("reconnecting");
  }

  // "stale" and "lost" are no public events. Gateways hear by the first that what they relay of a session will not
  // work again; mailboxes by the second of every loss, even one with no error and no change of state.

  sessionStale(session: Session): void {
    if (session.over) return;
    this.#emit("stale", session);
    // Without a holder there is no next session.
    this.holder?.stale(session);
  }

  sessionClosing(session: Session, retry: boolean): void {
    if (session.retired) return;
    const goesOn = retry && this.keeper.replace && this.options.reconnect && !this.finished;
    if (goesOn) this.#emit("stale", session);
    if (goesOn && this.holder) this.holder.retire(session);
    else this.#setState(goesOn ? "reconnecting" : "closing");
  }

  sessionEnded(session: Session, ending: Ending): void {
    if (this.holder?.retired.delete(session)) {
      if (!this.finished && ending.error) this.report(ending.error);
      else if (this.finished && (this.session.failure || this.session.retired)) this.finish();
    } else if (this.keeper.ended({ ...ending, retry: ending.retry && !this.finished })) {
      this.#emit("stale", session);
      this.lost(session.failure!);
      if (ending.error) this.report(ending.error);
    } else {
      this.holder?.lost();
      this.finish(ending.error, ending.peerReason);
    }
  }

  lost(failure: RMIError): void {
    this.#restoring = true;
    this.holder?.lost();
    this.restorers?.lost();
    this.#emit("lost", failure);
    this.#setState("reconnecting");
  }

  #monitor(): Monitor {
    const { features, collectStatistics, name } = this.options;
    const { Monitor } = need(features, "observability");
    return (this.observer ??= new Monitor(collectStatistics, () => [name, this.peerName]));
  }

  #setState(state: ConnectionState): void {
    if (state === this.state || (this.finished && state !== "closed")) return;
    this.state = state;
    this.observer?.event(state);
    if (this.finished) this.holder?.flush();
    this.#emit("state", state);
  }

  #emit(event: string, value: unknown): void {
    for (const listener of Array.from(this.#listeners?.get(event) ?? [])) this.#tell(event, listener, value);
  }

  #tell(event: string, listener: Listener, value: unknown): void {
    guarded(() => listener(value as never), event === "error" ? ignore : (error) => this.report(error));
  }
}
