// What the program holds of a recipe's first result, and how the later results take its place.
import { RMIResourceUnavailableError, guarded, ignore } from "../../base/errors.js";
import { DISPOSE } from "../../base/platform.js";
import type { AnyFunction } from "../../objects/contracts.js";
import { addFinder, rebind } from "../../objects/finders.js";
import { oneWay } from "../../objects/proxy-tools.js";
import { release } from "../../objects/proxy.js";
import { handleOf, type Rebinder, type Handle } from "../../objects/references.js";
import type { Session } from "../../session/session.js";
import { finderIn, isStream, placesIn, type Path } from "./places.js";
import { KeptStream, stopStream, type StreamOwner } from "./stream.js";

export interface ResultOwner extends Pick<StreamOwner, "starved" | "fed" | "streamFailed"> {
  readonly isRunning: boolean;
  /** The program has let go of all that the recipe was for. */
  end(): void;
}

/** By the functions that `keep` has given: what ends that recipe, and gives its latest function. */
const takeOver = new WeakMap<object, () => AnyFunction>();

function unwrapped(unsubscribe: AnyFunction): AnyFunction {
  return takeOver.get(unsubscribe)?.() ?? unsubscribe;
}

/** The program's holds, without those of calls that wait. */
function holdsOf(handle: Handle): number {
  return handle.holds - (handle.pins ?? 0);
}

/** Gives up the hold that came with a result, unless the recipe only passed on a proxy that another finds. */
function releaseOwn(handle: Handle): void {
  if (holdsOf(handle) > (handle.rebinders?.size ?? 0)) handle.scope.host.imports.release(handle);
}

/** One-way, because its session may be draining. */
function unsubscribeQuietly(unsubscribe: AnyFunction): void {
  const handle = handleOf(unsubscribe);
  const session = handle?.scope.host;
  if (!handle?.gone && !session?.refusal(false, true)) guarded(oneWay(unsubscribe), ignore);
  release(unsubscribe);
}

/** For a result that the program will never see. */
export function discard(result: unknown): void {
  if (typeof result === "function") return unsubscribeQuietly(unwrapped(result as AnyFunction));
  for (const { value } of placesIn(result)) {
    const handle = handleOf(value);
    if (handle) releaseOwn(handle);
    else stopStream(value);
  }
}

export class KeptResult implements Rebinder, StreamOwner {
  readonly holdsCalls = true;
  /** Whether the result is itself a stream. */
  isStream = false;
  readonly #owner: ResultOwner;
  readonly #handles = new Map<Handle, Path>();
  readonly #streams = new Map<KeptStream, Path>();
  #unsubscribe: AnyFunction | undefined;
  readonly #onResult: ((result: unknown) => void) | undefined;
  /** The result that the program has, only if it takes the later ones too. */
  #latest: unknown;

  constructor(owner: ResultOwner, onResult: ((result: unknown) => void) | undefined) {
    this.#owner = owner;
    this.#onResult = onResult;
  }

  get hasStreams(): boolean {
    return this.#streams.size > 0;
  }

  get isRunning(): boolean {
    return this.#owner.isRunning;
  }

  /**
   * Takes the first result, and gives it as the program gets it. For a
   * later result, `held` leads from its parts to those that the program has already.
   */
  adopt(result: unknown, session: Session, held?: Map<unknown, unknown>): unknown {
    if (typeof result === "function") return this.#adoptFunction(result as AnyFunction);
    if (this.#onResult) this.#latest = result;
    for (const { value, path, replace } of placesIn(result)) {
      const handle = handleOf(value);
      const earlier = held?.get(value) as object | undefined;
      if (earlier) {
        if (value === result) return earlier;
        replace(earlier);
      } else if (!handle) {
        const stream = new KeptStream(this);
        const standIn = stream.open(value, session);
        this.#streams.set(stream, path);
        if (value === result) return ((this.isStream = true), standIn);
        if (!replace(standIn))
          throw new TypeError("A stream in a recipe's result cannot be in a Set, or a frozen object");
      } else if (handle.scope.host.owner === session.owner && typeof handle.id === "number" && !handle.dead) {
        this.#handles.set(handle, path);
        addFinder(handle, this);
      }
    }
    return result;
  }

  /** Taken before a run, to tell the proxies that arrive in it from those that the recipe only passes on. */
  countHolds(): Map<Handle, number> {
    // A scope that closes tells only the proxies that are in its table.
    for (const handle of this.#handles.keys()) if (handle.unavailable) this.dropped(handle);
    return new Map(Array.from(this.#handles.keys(), (handle) => [handle, holdsOf(handle)]));
  }

  /** Takes a later result, which is all of that session. */
  renew(result: unknown, session: Session, holdsBefore: Map<Handle, number>): void {
    if (this.#unsubscribe) return this.#renewFunction(result);
    const find = finderIn(result);
    for (const [stream, path] of this.#streams) {
      const fresh = find(path);
      if (isStream(fresh)) stream.add(fresh, session);
      else {
        stream.fail(new RMIResourceUnavailableError("The recipe's new result has no stream in that place"));
        this.streamEnded(stream);
      }
    }
    for (const [handle, path] of this.#handles) {
      const proxy = find(path);
      const fresh = handleOf(proxy);
      if (handle.scope.host === session) {
        // Another finder was first.
        if (fresh !== handle || holdsOf(handle) > holdsBefore.get(handle)!) release(proxy);
      } else if (
        fresh?.scope.host === session &&
        typeof fresh.id === "number" &&
        !fresh.remoteClass === !handle.remoteClass
      ) {
        rebind(session.imports, handle, fresh);
      } else if (fresh !== handle || handle.rebinders!.size === 1) {
        handle.scope.host.imports.drop(handle, "its recipe's new result has no such object in that place");
      }
    }
    if (!this.#onResult || this.isStream) return;
    const findEarlier = finderIn(this.#latest);
    const held = new Map<unknown, unknown>();
    for (const [handle, path] of this.#handles) held.set(find(path), handle.proxy);
    for (const path of this.#streams.values()) held.set(find(path), findEarlier(path));
    this.#onResult(this.adopt(result, session, held));
  }

  /** The recipe has ended, and the program wants nothing of it any more. */
  dispose(): void {
    if (this.#unsubscribe) unsubscribeQuietly(this.#unsubscribe);
    this.#unsubscribe &&= ignore;
    for (const stream of this.#streams.keys()) stream.stop();
    for (const handle of this.#letGo()) releaseOwn(handle);
  }

  /** The recipe has ended, because a run failed. */
  fail(cause: unknown): void {
    for (const stream of this.#streams.keys()) stream.fail(cause);
    for (const handle of this.#letGo()) {
      if (handle.rebinders!.size > 0) continue;
      handle.cause = cause;
      handle.scope.host.imports.drop(handle, "its recipe has failed");
    }
  }

  /** The recipe has ended with its connection. */
  close(error: unknown): void {
    for (const stream of this.#streams.keys()) stream.fail(error);
    this.#letGo();
  }

  dropped(handle: Handle): void {
    handle.rebinders!.delete(this);
    if (this.#handles.delete(handle)) this.#endIfEmpty();
  }

  streamEnded(stream: KeptStream): void {
    if (this.#streams.delete(stream)) this.#endIfEmpty();
  }

  starved(): void {
    this.#owner.starved();
  }

  fed(): void {
    this.#owner.fed();
  }

  streamFailed(error: unknown): boolean {
    return this.#owner.streamFailed(error);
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
      const session = handleOf(latest)?.scope.host;
      if (!session?.over) return latest(...args);
      // The subscription goes with its session.
      unsubscribeQuietly(latest);
      return Promise.resolve();
    };
    takeOver.set(unsubscribe, take);
    return Object.assign(unsubscribe, { [DISPOSE]: () => void unsubscribe() });
  }

  #renewFunction(result: unknown): void {
    const earlier = this.#unsubscribe!;
    this.#unsubscribe = typeof result === "function" ? unwrapped(result as AnyFunction) : ignore;
    // A server that is still draining would go on sending events beside its successor.
    if (handleOf(earlier)?.scope.host?.retired) unsubscribeQuietly(earlier);
  }
}
