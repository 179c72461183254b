// One proxy that stands for the roots of several connections. It lives in a session of its own, which has no peer and
// whose send chain hands each call to a function that chooses the connection.
import { ignore, type RMIError } from "../base/errors.js";
import { isObject } from "../base/kinds.js";
import { extended } from "../base/records.js";
import { forCaller } from "../calls/caller-stack.js";
import { inheritDeadline } from "../calls/current-call.js";
import { DeferredCall, isSingleUse } from "../calls/deferred-call.js";
import { failureOf } from "../calls/failures.js";
import type { SessionContext } from "../calls/feature.js";
import { ignoreRejections } from "../calls/unsent.js";
import type { StepResult } from "../features/pipelining/step.js";
import { CANCEL } from "../link/protocol.js";
import { plainMessage } from "../link/sender.js";
import type { SessionLink } from "../link/session-link.js";
import { toDescription } from "../objects/description.js";
import { countExport, uncountExport } from "../objects/export-counts.js";
import { pendingBehind } from "../objects/pending-result.js";
import { changeClass } from "../objects/proxy.js";
import { handleOf, type Call, type CallListener, type CallResult, type RemoteClass } from "../objects/references.js";
import { onUnreferenced } from "../objects/remote-object.js";
import { ownFlags } from "../session/flags.js";
import { Session } from "../session/session.js";
import type { Written } from "../values/snapshot.js";
import type { RMIConnection } from "./connection.js";
import { Pacer } from "./retry-pacer.js";
import { startRetryQueue } from "./retry-queue.js";

const pacers = new WeakMap<Session, Pacer>();

function pacerOf({ endpoint: { session } }: RMIConnection): Pacer {
  if (!pacers.has(session)) pacers.set(session, new Pacer(session));
  return pacers.get(session)!;
}

/** The unfinished calls of a shared root that start a pipeline, by their step. */
type Pipelines = Map<object, RoutedCall>;

/** A call on a shared root. It can be sent on one connection after another. */
export class RoutedCall extends DeferredCall implements CallListener {
  /** False once it has been sent with an argument that can be sent only once, such as a stream. */
  canRepeat = true;
  /** Whether some earlier attempt may have run. */
  mayHaveRun = false;
  readonly #shared: SessionContext;
  readonly #pipelines: Pipelines;
  /** Present until its first attempt. */
  #original: Call | undefined;
  #isCaptured = false;
  /** The connection of its latest attempt, the session that it was sent in, and its id while it waits for the reply. */
  #connection: RMIConnection | undefined;
  #session: Session | undefined;
  #id = 0;
  /** The messages of its latest attempt that were not refused. An interceptor may send several. */
  #unrefused = 0;

  constructor(call: Call, shared: SessionContext, pipelines: Pipelines) {
    super(call);
    this.#original = call;
    this.#shared = shared;
    this.#pipelines = pipelines;
  }

  get isIdempotent(): boolean {
    return this.call.options.key !== undefined;
  }

  get signal(): AbortSignal | undefined {
    return this.call.options.signal;
  }

  /** Whether its latest attempt may have reached the method, whatever error the interceptors have made of that. */
  get wasDelivered(): boolean {
    return this.#unrefused > 0;
  }

  /** Whether its latest attempt was sent in a session that now has no socket. */
  get isCutOff(): boolean {
    return this.#session?.link.connected === false;
  }

  /** The one whose connection has returned, or will return, an object that is among its arguments. */
  ownerAmong<Owner extends { readonly connection: RMIConnection | undefined }>(
    owners: readonly Owner[],
  ): Owner | undefined {
    if (!this.#isCaptured && !this.call.args.some(isObject)) return undefined;
    // Only encoding finds a proxy or a pending result inside an argument. That is worth its time only if one may exist.
    const mayHaveReferences =
      this.#pipelines.size > 0 || owners.some(({ connection }) => connection?.endpoint.session.imports.size);
    if (mayHaveReferences) this.#captureOnce();
    const sources = (this.#isCaptured ? this.references : this.call.args).map((value) => this.#sourceOf(value));
    return owners.find(({ connection }) => connection && sources.includes(connection.endpoint));
  }

  /** Whether `sendPaced` would stay within the limits of that connection. */
  fitsIn(connection: RMIConnection): boolean {
    return !pacerOf(connection).isFull;
  }

  /** Makes one attempt, which passes the observers and interceptors of that connection. */
  sendTo(connection: RMIConnection): CallResult {
    const { chains, features } = connection.endpoint;
    const self = connection.root as object;
    const { method, args, options, listeners = [] } = this.#original ?? this.copy();
    this.#original = this.#session = undefined;
    this.#connection = connection;
    this.#unrefused = 0;
    // The message would show the call as the interceptors have changed it, and the next attempt passes them again.
    if (features.some(({ name }) => name === "outgoing interceptors")) this.#captureOnce();
    const result = chains.send({
      handle: handleOf(self)!,
      self,
      method,
      args,
      options,
      listeners: [...listeners, this],
    });
    this.#captureOnce();
    return result;
  }

  /** The same for a call that has waited. Many of those may leave at once, and must not exceed a limit together. */
  sendPaced(connection: RMIConnection): CallResult {
    const pacer = pacerOf(connection);
    pacer.tick();
    const result = this.sendTo(connection);
    pacer.charge(this.weight, result);
    return result;
  }

  /** Cancels the attempt that is in flight, which then fails with that cause. */
  abandon(cause: RMIError): void {
    if (!this.#id) return;
    this.#session!.link.send(plainMessage([CANCEL, this.#id]));
    this.#session!.outgoing.fail(this.#id, cause, "unknown");
  }

  sent(id: number, _scope: unknown, message: Written): void {
    this.#id = id;
    this.#session = this.#connection!.endpoint.session;
    this.#unrefused++;
    if (message.references?.some(isSingleUse)) this.canRepeat = false;
    if (!this.#isCaptured) this.captureFrom(message);
    this.#isCaptured = true;
  }

  /** Passing the failure on keeps the call out of the connection's retry queue, where it would wait for that one peer. */
  recover(failure: RMIError): Promise<never> {
    if (failure.outcome === "not-run") this.#unrefused--;
    return Promise.reject(failure);
  }

  ended(): void {
    this.#id = 0;
  }

  override wait(onEnd: () => void): Promise<unknown> {
    this.#original = undefined;
    this.#captureOnce();
    return super.wait(onEnd);
  }

  /** Returns the error with which the library fails this call, when it cannot be sent for that reason. */
  notSent(cause: unknown): RMIError {
    ignoreRejections(this.#shared, this.#isCaptured ? this.references : this.call.args);
    return failureOf(this.call.method, cause, this.mayHaveRun ? "unknown" : "not-run");
  }

  /** The endpoint that a proxy came from, or that a pending result will come from. */
  #sourceOf(value: unknown): object | undefined {
    if (!isObject(value)) return undefined;
    let step = (pendingBehind(value) as StepResult | undefined)?.step;
    if (!step) return handleOf(value)?.scope.host.owner;
    // A step that an interceptor has delayed has no scope yet, but the start of its pipeline has a connection.
    while (!step.scope && step.earlier) step = step.earlier.step;
    const start = this.#pipelines.get(step);
    return start ? start.#connection?.endpoint : step.scope?.host.owner;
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
  constructor(
    first: RMIConnection,
    route: (call: RoutedCall) => CallResult,
    report: (error: unknown) => void,
    isUp: () => boolean,
  ) {
    const { options } = first.endpoint;
    const { features } = options;
    const pipelines: Pipelines = new Map();
    const routed = (call: Call): CallResult => {
      const routedCall = new RoutedCall(call, this.#session, pipelines);
      const result = route(routedCall);
      const { stage } = call.options;
      if (stage && result) {
        const forget = (): boolean => pipelines.delete(stage);
        pipelines.set(stage, routedCall);
        result.then(forget, forget);
      }
      return result && forCaller(this.#holdArguments(routedCall, result));
    };
    const interceptors = features.find(({ name }) => name === "outgoing interceptors");
    // A call that finds no connection passes the interceptors here, so that they see its wait and its failure.
    const intercepted = (call: Call): CallResult =>
      !interceptors || isUp()
        ? routed(call)
        : interceptors.send!({ ...call, handle: handleOf(first.root)! }, (changed) =>
            routed({ ...changed, handle: call.handle, options: extended(changed.options, { isIntercepted: true }) }),
          );
    // Each connection has this stage too, but a call may wait here before it reaches one.
    const inherits = features.some(({ name }) => name === "inheritDeadline");
    const send = inherits ? (call: Call): CallResult => inheritDeadline(call, intercepted) : intercepted;
    const chains = { send, resend: send, serve: ignore };
    const owner = { options, features, chains, connection: {}, finished: false, waitsForSessions: true, report };
    const known = classOf(first);
    const methods = known?.methods.map((name) => ({ name }));
    const root = first.root && (known ? toDescription(known.stubs, methods!).tokens : null);
    const greeting = { ...ownFlags(owner), root: root as never };
    this.#session = new Session(owner, greeting, { resumeWindow: 0, createLink: () => noLink });
    this.proxy = this.#session.rootIn(this.#session.defaultScope);
  }

  /**
   * Prepares a connection for calls, in each of its sessions. The proxy gets the methods that any of the roots has, since
   * the connections may lead to several releases.
   */
  adopt(newest: RMIConnection, others: readonly RMIConnection[]): void {
    // With a queue, it connects to the next server at its address while the old one is still finishing its calls.
    startRetryQueue(newest.endpoint);
    const { statedVersion } = newest.endpoint;
    if (statedVersion !== undefined) Object.assign(this.#session.owner, { statedVersion });
    const [known, handle] = [classOf(newest), handleOf(this.proxy)];
    if (!known || !handle?.remoteClass) return;
    const methods = new Set([newest, ...others].flatMap((connection) => classOf(connection)?.methods ?? []));
    changeClass(handle, { stubs: known.stubs, methods: [...methods] }, this.#session.owner.options.stub);
  }

  /** A connection that refuses a call releases its arguments, but their `onUnreferenced` must wait for the last attempt. */
  #holdArguments({ references }: RoutedCall, result: Promise<unknown>): Promise<unknown> {
    const held = references.filter((reference) => onUnreferenced in reference);
    if (held.length === 0) return result;
    for (const object of held) countExport(object, this.#session);
    return result.finally(() => held.forEach((object) => uncountExport(object, this.#session)));
  }

  close(): void {
    if (!this.#session.failure) this.#session.ended({ retry: false });
  }
}
