// A live value is followed by means of ordinary calls. This recognises them, so that they appear as one feed under the
// call that returned the value, and not as rows of their own.
import { identityOf, isTemporaryLimit, type CallObserver, type ObservedCall } from "../addons.js";
import { isObject } from "../base/kinds.js";
import { FOLLOWED_VALUE, PRESENT_VALUE } from "../base/live-protocol.js";
import type { CallRecord, Feed } from "./call-record.js";
import { describeChange } from "./differences.js";
import { messageSize } from "./message-size.js";

/** The callback that a follower passes to the owner of the value. */
interface Listener {
  [FOLLOWED_VALUE](): unknown;
}

/** One subscription. The listener leads to the program's store, so it is held weakly. */
interface Following {
  readonly feed: Feed;
  readonly listener: WeakRef<Listener>;
  /** The identity of the value's proxy. It is unknown at first if following began before the inspector did. */
  source: WeakRef<object> | undefined;
}

export function isListener(value: unknown): value is Listener {
  return typeof value === "function" && FOLLOWED_VALUE in value;
}

export class LiveFeeds {
  readonly #open = new Set<Following>();
  /** By its listener, and by the identity of its subscription; or of its value, if the subscription is not known. */
  readonly #byObject = new WeakMap<object, Following>();
  readonly #callFor: (source: object | undefined) => CallRecord;
  readonly #noteObject: (object: object, call: CallRecord) => void;

  /** `callFor` returns the call under which to show the live value with that identity. */
  constructor(
    callFor: (source: object | undefined) => CallRecord,
    noteObject: (object: object, call: CallRecord) => void,
  ) {
    this.#callFor = callFor;
    this.#noteObject = noteObject;
  }

  start(listener: Listener, source?: object): Following | undefined {
    const feed = this.#callFor(source).addFeed("live", true);
    if (!feed) return undefined;
    const following: Following = { feed, listener: new WeakRef(listener), source: source && new WeakRef(source) };
    feed.read = readerOf(following.listener);
    this.#open.add(following);
    this.#byObject.set(listener, following);
    return following;
  }

  /** Returns an observer if the call is part of following a live value. */
  claim({ incoming, target, method, args: [first] }: ObservedCall): CallObserver | undefined {
    if (incoming) return isListener(target) ? this.#observer(this.#byObject.get(target), true) : undefined;
    if (!isObject(target) || !(PRESENT_VALUE in target)) return undefined;
    if (method === "follow" && isListener(first)) return this.#observer(this.start(first, identityOf(target)), false);
    if ((method !== "pull" && method !== "reread") || !isObject(first)) return undefined;
    return this.#observer(this.#byObject.get(identityOf(first)), false);
  }

  /** Several stores may follow one proxy. The change is that of a store which still has the previous value. */
  changed(proxy: object, previous: unknown, value: unknown): void {
    const source = identityOf(proxy);
    const candidates = [...this.#open].filter(({ feed }) => Object.is(feed.read!(), previous));
    const following = candidates.find((one) => one.source?.deref() === source) ?? candidates.find((one) => !one.source);
    if (!following) return;
    if (!following.source) {
      following.source = new WeakRef(source);
      this.#byObject.set(source, following);
    }
    following.feed.add((capture) =>
      previous === undefined
        ? { key: "", kind: "note", text: "first value" }
        : describeChange(previous, value, capture),
    );
  }

  /** Following ends when its subscription, its listener or the value itself is released. */
  released(identity: object): void {
    const following = this.#byObject.get(identity);
    if (following) this.#finish(following, "closed");
  }

  finishAll(how: string): void {
    for (const following of this.#open) this.#finish(following, how);
  }

  #finish(following: Following, how: string, last = following.feed.read?.()): void {
    if (this.#open.delete(following)) following.feed.finish(how, last);
  }

  #observer(following: Following | undefined, incoming: boolean): CallObserver {
    if (!following) return {};
    const { call } = following.feed;
    return {
      message: (tokens, isReply) => call.receivedOrSent(isReply !== incoming, messageSize(tokens)),
      object: (object, received) => {
        this.#noteObject(object, call);
        if (received) this.#byObject.set(identityOf(object), following);
      },
      ended: (failed, error) => {
        // A store that closes cancels its calls. A refusal by a temporary limit is followed by another attempt.
        if (!failed || isTemporaryLimit(error)) return;
        if (error instanceof DOMException && error.name === "AbortError") this.#finish(following, "closed");
        else this.#finish(following, "failed", error);
      },
    };
  }
}

/** It is outside the class, so that the function's scope has no strong reference to the listener. */
function readerOf(listener: WeakRef<Listener>): () => unknown {
  return () => listener.deref()?.[FOLLOWED_VALUE]();
}
