// What the program holds of the first result of a keep function, and how each later result takes its place.
import { RMIResourceUnavailableError, guarded, ignore } from "../../base/errors.js";
import { DISPOSE } from "../../base/platform.js";
import type { AnyFunction } from "../../objects/contracts.js";
import { oneWay } from "../../objects/proxy-tools.js";
import { release } from "../../objects/proxy.js";
import { addRebinder, rebind } from "../../objects/rebinding.js";
import { handleOf, type Handle, type Rebinder } from "../../objects/references.js";
import type { Session } from "../../session/session.js";
import { PlaceLookup, isStream, referencesIn, type Place } from "./places.js";
import { KeptStream, stopStream, type StreamOwner } from "./stream.js";

export interface BindingOwner extends StreamOwner {
  readonly rank: number;
  readonly isRunning: boolean;
  /** The program has released everything that the function was kept for. */
  end(): void;
}

export type HoldCounts = ReadonlyMap<Handle, number>;

const MISSING = "the new result of its keep function has no such object in that place";

/** For each unsubscribe that `keep` has returned: a function that ends that keeping and returns its latest unsubscribe. */
const takeOver = new WeakMap<object, () => AnyFunction>();

function unwrapped(unsubscribe: AnyFunction): AnyFunction {
  return takeOver.get(unsubscribe)?.() ?? unsubscribe;
}

/** The program's holds, without those of calls that wait. */
function holdsOf(handle: Handle): number {
  return handle.holds - (handle.pins ?? 0);
}

/** Releases the hold that came with a result, unless the function only passed on a proxy that is kept elsewhere. */
function releaseOwn(handle: Handle): void {
  if (holdsOf(handle) > (handle.rebinders?.size ?? 0)) handle.scope.host.imports.release(handle);
}

/** The call is one-way, because its session may be draining. */
function unsubscribeQuietly(unsubscribe: AnyFunction): void {
  const handle = handleOf(unsubscribe);
  if (!handle?.gone && !handle?.scope.host.refusal(false, true)) guarded(oneWay(unsubscribe), ignore);
  release(unsubscribe);
}

/** Frees a result that the program will never see. */
export function discard(result: unknown): void {
  if (typeof result === "function") return unsubscribeQuietly(unwrapped(result as AnyFunction));
  for (const { value } of referencesIn(result)) {
    const handle = handleOf(value);
    if (handle) releaseOwn(handle);
    else stopStream(value);
  }
}

export class ResultBinding implements Rebinder {
  readonly holdsCalls = true;
  /** Whether the result is itself a stream. */
  isStream = false;
  readonly #owner: BindingOwner;
  readonly #handles = new Map<Handle, Place>();
  /** The proxies that the function does not fetch, but only passes on from another keep function or a variable. */
  readonly #passedOn = new WeakSet<Handle>();
  readonly #streams = new Map<KeptStream, Place>();
  #unsubscribe: AnyFunction | undefined;
  /** The session of the latest result. */
  #session: Session | undefined;
  readonly #onResult: ((result: unknown) => void) | undefined;
  /** The latest result, only if there is an `onResult`. */
  #latest: unknown;

  constructor(owner: BindingOwner, onResult: ((result: unknown) => void) | undefined) {
    this.#owner = owner;
    this.#onResult = onResult;
  }

  get hasStreams(): boolean {
    return this.#streams.size > 0;
  }

  get isRunning(): boolean {
    return this.#owner.isRunning;
  }

  /** A keep function does not wait for itself or for a later one, which may in turn be waiting for it. */
  delays(handle: Handle, rank: number): boolean {
    return this.#owner.rank < rank && this.#session !== handle.scope.host && !this.#passedOn.has(handle);
  }

  /**
   * Takes the first result, and returns it as the program gets it. For a later result, `held` maps its parts to those
   * that the program has already.
   */
  adopt(result: unknown, session: Session, held?: Map<unknown, unknown>): unknown {
    this.#session = session;
    if (typeof result === "function") return this.#adoptFunction(result as AnyFunction);
    if (this.#onResult) this.#latest = result;
    for (const { value, place, replace } of referencesIn(result)) {
      const handle = handleOf(value);
      const earlier = held?.get(value) as object | undefined;
      if (earlier) {
        if (value === result) return earlier;
        replace(earlier);
      } else if (!handle) {
        const stream = new KeptStream(this.#owner, () => this.#streamEnded(stream));
        const standIn = stream.open(value, session);
        this.#streams.set(stream, place);
        if (value === result) return ((this.isStream = true), standIn);
        if (!replace(standIn)) throw new TypeError("keep() cannot keep a stream that is in a Set or a frozen object");
      } else if (handle.scope.host.owner === session.owner && typeof handle.id === "number" && !handle.dead) {
        if (ResultBinding.isAccountedFor(handle)) this.#passedOn.add(handle);
        this.#handles.set(handle, place);
        addRebinder(handle, this);
      }
    }
    return result;
  }

  /** Whether each time that the peer has sent the object in this session was for one of the proxy's rebinders. */
  static isAccountedFor(handle: Handle): boolean {
    const hasFetched = (rebinder: Rebinder): boolean =>
      !rebinder.delays?.(handle, Infinity) && !(#passedOn in rebinder && rebinder.#passedOn.has(handle));
    const rebinders = [...(handle.rebinders ?? [])];
    return rebinders.length > 0 && handle.referenceCount <= rebinders.filter(hasFetched).length;
  }

  /** Is called before a run, to tell the proxies that arrive in it from those that the function only passes on. */
  countHolds(): HoldCounts {
    // A scope that closes tells only the proxies that are in its table.
    for (const handle of this.#handles.keys()) if (handle.unavailable) this.dropped(handle);
    return new Map(Array.from(this.#handles.keys(), (handle) => [handle, holdsOf(handle)]));
  }

  /** Takes a later result, all of which comes from that session. */
  renew(result: unknown, session: Session, holdsBefore: HoldCounts): void {
    if (this.#unsubscribe) return this.#renewFunction(result);
    const isRepeat = session === this.#session;
    const latest = new PlaceLookup(result);
    this.#session = session;
    for (const [stream, place] of this.#streams) {
      const fresh = latest.first(place);
      if (isStream(fresh)) stream.add(fresh, session);
      else {
        stream.fail(new RMIResourceUnavailableError("The new result of the keep function has no stream in that place"));
        this.#streamEnded(stream);
      }
    }
    for (const [handle, place] of this.#handles) {
      const hasArrived = (found: unknown): boolean =>
        handleOf(found) !== handle || holdsOf(handle) > holdsBefore.get(handle)!;
      for (const found of latest.all(place)) {
        // A second run in one session, as after the failure of a stream, leaves the proxies with their objects.
        const isSpare = (isRepeat && handle.scope.host === session) || this.#offer(session, handle, found);
        if (isSpare && hasArrived(found)) release(found);
      }
    }
    if (!this.#onResult || this.isStream) return;
    const earlier = new PlaceLookup(this.#latest);
    const held = new Map<unknown, unknown>();
    for (const [handle, place] of this.#handles) for (const found of latest.all(place)) held.set(found, handle.proxy);
    for (const place of this.#streams.values()) held.set(latest.first(place), earlier.first(place));
    this.#onResult(this.adopt(result, session, held));
  }

  /** For a result that is a stream. See `KeptStream.leave`. */
  leaveDrainingSession(): void {
    for (const stream of this.#streams.keys()) stream.leave();
  }

  /** The keeping has ended, and the program wants nothing of its result any more. */
  dispose(): void {
    if (this.#unsubscribe) unsubscribeQuietly(this.#unsubscribe);
    this.#unsubscribe &&= ignore;
    for (const stream of this.#streams.keys()) stream.stop();
    for (const handle of this.#letGo()) releaseOwn(handle);
  }

  /** The keeping has ended, because a run failed. Another rebinder's object may not be the one that this run meant. */
  fail(cause: unknown): void {
    for (const stream of this.#streams.keys()) stream.fail(cause);
    for (const handle of this.#letGo()) {
      if (this.#passedOn.has(handle) && handle.rebinders!.size > 0) continue;
      handle.cause = cause;
      handle.scope.host.imports.drop(handle, "its keep function has failed");
    }
  }

  /** The keeping has ended with its connection. */
  close(error: unknown): void {
    for (const stream of this.#streams.keys()) stream.fail(error);
    this.#letGo();
  }

  dropped(handle: Handle): void {
    handle.rebinders!.delete(this);
    if (this.#handles.delete(handle)) this.#endIfEmpty();
  }

  /** Returns true if the proxy was bound to that object already. */
  #offer(session: Session, handle: Handle, found: unknown): boolean {
    if (handle.dead) return false;
    const isOldProxy = handleOf(found) === handle && handle.scope.host !== session;
    if (!isOldProxy || handle.rebinders!.size === 1) return rebind(session, handle, found, MISSING);
    this.#passedOn.add(handle);
    return false;
  }

  #streamEnded(stream: KeptStream): void {
    if (this.#streams.delete(stream)) this.#endIfEmpty();
  }

  #endIfEmpty(): void {
    if (this.#handles.size + this.#streams.size === 0 && (!this.#onResult || this.isStream)) this.#owner.end();
  }

  #letGo(): Handle[] {
    const handles = [...this.#handles.keys()];
    this.#handles.clear();
    for (const handle of handles) handle.rebinders!.delete(this);
    return handles;
  }

  #adoptFunction(first: AnyFunction): AnyFunction {
    this.#unsubscribe = unwrapped(first);
    const take = (): AnyFunction => {
      this.#owner.end();
      return this.#unsubscribe!;
    };
    const unsubscribe = (...args: unknown[]): unknown => {
      const latest = take();
      if (!handleOf(latest)?.scope.host.over) return latest(...args);
      // The subscription ends with its session.
      unsubscribeQuietly(latest);
      return Promise.resolve();
    };
    takeOver.set(unsubscribe, take);
    return Object.assign(unsubscribe, { [DISPOSE]: () => void unsubscribe() });
  }

  #renewFunction(result: unknown): void {
    const earlier = this.#unsubscribe!;
    this.#unsubscribe = typeof result === "function" ? unwrapped(result as AnyFunction) : ignore;
    // A server that is still draining would go on sending events beside the new server.
    if (handleOf(earlier)?.scope.host.retired) unsubscribeQuietly(earlier);
  }
}
