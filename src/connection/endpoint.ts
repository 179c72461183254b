import { pipelining } from "../calls/pipe.js";
import type { Interceptor } from "../calls/interceptors.js";
import { guarded, ignore, type RMIError } from "../errors.js";
import type { Greeting, Handshake } from "../link/handshake.js";
import { GET_VARIABLE } from "../link/protocol.js";
import { noTraffic, type Ending, type Wire } from "../link/wire.js";
import { describe } from "../objects/description.js";
import { handleOf, type Handle } from "../objects/handle.js";
import { release } from "../objects/proxy.js";
import { RMIConnection, type ConnectionState } from "./connection.js";
import type { Settings } from "./options.js";
import { Session, type SessionOwner } from "./session.js";
import { MethodTable } from "./statistics.js";
import { TRACE_CALLS, TRACE_EVENTS, TRACE_VALUES, checkTraceLevel, defaultTraceLevel } from "./trace.js";
import { preview, printTrace, tracing } from "./trace.js";

/** What keeps an endpoint supplied with wires: the client's dialler, or the server. */
export interface Keeper {
  /** The peer is ready for calls, in a new session. */
  ready?(): void;
  interrupted?(): void;
  /** The program has called `close`. */
  dismissed?(): void;
  /** Returns whether it will try for another session. */
  ended(ending: Ending): boolean;
  /** The connection has closed, for good. */
  closed(): void;
  report?(error: unknown): void;
}

type Listener = (value: never) => unknown;

/** What this side says of itself in a handshake. */
export function introduce({ name, limits }: Settings, root: object | undefined): Greeting {
  const { maxCallsPerSecond: _rate, maxConnections: _connections, ...sendersLimits } = limits;
  return {
    name,
    limits: sendersLimits,
    pipelines: pipelining.Answers !== undefined,
    root: root && (describe(root)?.tokens ?? null),
  };
}

/** The state of a connection across its sessions. RMIConnection is its public face. */
export class Endpoint implements SessionOwner {
  readonly connection: RMIConnection = new RMIConnection(this);
  readonly traffic = noTraffic();
  readonly methods: { outgoing: MethodTable; incoming: MethodTable } | undefined;
  /** The latest, even when it has ended. There is one before the program sees the connection. */
  session!: Session;
  state: ConnectionState = "open";
  /** Why it closed, unless it was simply closed. */
  error: RMIError | undefined;
  peerName = "";
  protocolVersion = 0;
  identity: unknown;
  variables: Map<unknown, unknown> | undefined;
  outgoingInterceptors: Interceptor<object>[] | undefined;
  incomingInterceptors: Interceptor<object>[] | undefined;
  #traceLevel = 0;
  #listeners: Map<string, Set<Listener>> | undefined;
  /** Proxies of context variables, from a lost session until they are bound to a new one. */
  #unbound: Set<Handle> | undefined;

  constructor(
    readonly options: Settings,
    readonly keeper: Keeper,
  ) {
    if (options.collectStatistics) this.methods = { outgoing: new MethodTable(), incoming: new MethodTable() };
    this.traceLevel = options.traceLevel ?? defaultTraceLevel();
  }

  get finished(): boolean {
    return this.state === "closing" || this.state === "closed";
  }

  get traceLevel(): number {
    return this.#traceLevel;
  }

  /** Statistics and tracing are interceptors, so that a call without them pays nothing. */
  set traceLevel(level: number) {
    this.#traceLevel = checkTraceLevel(level);
    const chain = (
      direction: "outgoing" | "incoming",
      there: string,
      back: string,
    ): Interceptor<object>[] | undefined => {
      const all = [
        this.methods?.[direction].interceptor ?? [],
        level < TRACE_CALLS ? [] : tracing(there, back, level >= TRACE_VALUES, (text) => this.trace(TRACE_CALLS, text)),
        this.options.interceptors?.[direction] ?? [],
      ].flat();
      return all.length > 0 ? (all as Interceptor<object>[]) : undefined;
    };
    this.outgoingInterceptors = chain("outgoing", "->", "<-");
    this.incomingInterceptors = chain("incoming", "<-", "->");
  }

  /** Starts a session, which has no wire yet. Throws if the peer will not do. */
  begin({ version, greeting }: Handshake, resumeWindow: number): Session {
    const earlier = this.session as Session | undefined;
    const session = new Session(this, greeting, resumeWindow);
    this.session = session;
    this.protocolVersion = version;
    this.peerName = greeting.name ?? "";
    if (earlier) session.adoptScopes(earlier);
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
    if (this.session.peerReady && !this.#unbound) this.#setState("open");
  }

  close(): void {
    if (this.finished) return;
    this.keeper.dismissed?.();
    if (this.session.failure) this.finish();
    else this.session.close(false);
  }

  /** Closes for good. There must be no live session. */
  finish(error?: RMIError): void {
    if (this.state === "closed") return;
    this.error = error;
    this.keeper.closed();
    this.#setState("closed");
    if (error) this.report(error);
    this.#emit("close", error);
    this.#listeners = this.#unbound = undefined;
  }

  variable(name: unknown): unknown {
    return this.variables?.get(name);
  }

  on(event: string, listener: Listener): () => void {
    // Its own function for each registration, so that each remover removes only its own.
    const entry = (value: unknown): unknown => listener(value as never);
    if (this.state === "closed") {
      if (event === "close" || (event === "error" && this.error)) this.#tell(event, entry, this.error);
      return ignore;
    }
    const listeners = (this.#listeners ??= new Map<string, Set<Listener>>()).get(event) ?? new Set();
    this.#listeners.set(event, listeners.add(entry));
    return () => void listeners.delete(entry);
  }

  trace(level: number, text: string): void {
    if (this.#traceLevel >= level) printTrace(`[${this.options.name || "self"} | ${this.peerName || "peer"}] ${text}`);
  }

  report(error: unknown): void {
    if (this.#traceLevel) this.trace(TRACE_EVENTS, `error: ${preview(error)}`);
    this.#emit("error", error);
    this.keeper.report?.(error);
  }

  sessionReady(): void {
    this.keeper.ready?.();
    // The program never saw the sessions that were lost before `connect` resolved.
    if (this.state !== "reconnecting") return void (this.#unbound = undefined);
    const { session } = this;
    void Promise.all(Array.from(this.#unbound ?? [], (handle) => this.#rebind(session, handle))).then(() => {
      if (session.failure || session.closing) return;
      this.#unbound = undefined;
      if (session.link.connected) this.#setState("open");
      this.#emit("session", undefined);
    });
  }

  sessionInterrupted(error: RMIError): void {
    this.trace(TRACE_EVENTS, `interrupted: ${error.message}`);
    this.keeper.interrupted?.();
    this.#setState("reconnecting");
  }

  sessionClosing(retry: boolean): void {
    this.#setState(retry && this.keeper.ready && this.options.reconnect ? "reconnecting" : "closing");
  }

  sessionEnded(ending: Ending): void {
    if (!this.keeper.ended({ ...ending, retry: ending.retry && !this.finished })) return this.finish(ending.error);
    // Not a public event: mailboxes must hear of every loss, even one with no error and no change of state.
    this.#emit("lost", this.session.failure);
    this.#unbound ??= new Set();
    for (const handle of this.session.imports.handles()) if (handle.variable !== undefined) this.#unbound.add(handle);
    this.#setState("reconnecting");
    if (ending.error) this.report(ending.error);
  }

  async #rebind(session: Session, handle: Handle): Promise<void> {
    const scope = session.scopes.get(handle.scope.key);
    let proxy: unknown;
    try {
      if (scope && !handle.scope.closed)
        proxy = await session.call(scope.rootHandle, this, GET_VARIABLE, [handle.variable]);
    } catch (error) {
      if (!session.failure) this.report(error);
    }
    if (session.failure) return;
    this.#unbound?.delete(handle);
    const fresh = handleOf(proxy);
    if (fresh?.scope.host === session && !fresh.remoteClass === !handle.remoteClass) {
      return session.imports.rebind(handle, fresh);
    }
    release(proxy);
    handle.dead = "the new session has no such context variable";
  }

  #setState(state: ConnectionState): void {
    if (state === this.state || (this.finished && state !== "closed")) return;
    this.state = state;
    this.trace(TRACE_EVENTS, state);
    this.#emit("state", state);
  }

  #emit(event: string, value: unknown): void {
    for (const listener of Array.from(this.#listeners?.get(event) ?? [])) this.#tell(event, listener, value);
  }

  #tell(event: string, listener: Listener, value: unknown): void {
    guarded(() => listener(value as never), event === "error" ? ignore : (error) => this.report(error));
  }
}
