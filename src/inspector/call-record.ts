// What the inspector knows of one call, and of the streams and live values that belong to it.
import { Queue } from "../base/queue.js";
import type { CallLog, LoggedCall } from "./call-log.js";
import type { Capture } from "./capture.js";
import { toLine, type Preview } from "./preview.js";

export type Status = "held" | "pending" | "streaming" | "live" | "ok" | "sent" | "cancelled" | "failed";

/** A feed keeps its latest items, within both bounds. */
const MAX_ITEMS = 200;
const MAX_ITEM_PARTS = 30_000;
/** A result may be a list of any number of streams. */
const MAX_FEEDS = 20;

/** The call that brought an object. It outlasts the record, and so has none of its previews. */
export interface Origin {
  readonly callId: number;
  readonly method: string;
  readonly args: string;
}

export interface FeedItem {
  readonly number: number;
  readonly time: number;
  readonly preview: Preview;
  readonly parts: number;
}

/** The items of a stream, the outcome of a promise, or the changes of a live value. */
export class Feed {
  readonly items = new Queue<FeedItem>();
  count = 0;
  /** How it ended, and its error or last value. */
  end: { readonly how: string; readonly value: Preview | undefined } | undefined;
  /** Returns the present value of a live value, while it is followed. */
  read: (() => unknown) | undefined;
  #parts = 0;

  constructor(
    readonly call: CallRecord,
    readonly kind: "stream" | "promise" | "live",
    readonly received: boolean,
  ) {}

  /** `describe` is not called once the log has dropped the call. */
  add(describe: (capture: Capture) => Preview): void {
    const { call, items } = this;
    this.count++;
    call.touch();
    if (!call.isKept) return;
    const time = performance.now();
    const capture = call.log.capture(time, MAX_ITEM_PARTS);
    items.push({ number: this.count, time, preview: describe(capture), parts: capture.used });
    // The size of a live value's changes is known from their messages.
    if (this.kind !== "live") call.receivedOrSent(this.received, capture.bytes + capture.blobBytes);
    this.#parts += capture.used;
    let freed = 0;
    while (items.length > MAX_ITEMS || (items.length > 1 && this.#parts - freed > MAX_ITEM_PARTS)) {
      freed += items.shift()!.parts;
    }
    this.#parts -= freed;
    call.log.charge(call, capture, freed);
  }

  finish(how: string, value: unknown): void {
    if (this.end) return;
    const { call } = this;
    this.read = undefined;
    this.end = { how, value: value === undefined ? undefined : call.preview(value, this.received) };
    call.openFeeds--;
    call.endedAt = performance.now();
    if (how === "failed") call.fail(this.end.value, value);
    call.touch();
  }
}

export class CallRecord implements LoggedCall {
  readonly id: number;
  readonly startedAt = performance.now();
  /** When the reply was sent or received; and when the last of that and the feeds ended. */
  repliedAt: number | undefined;
  endedAt: number | undefined;
  /** Whether it waits for a connection, and how long it did. */
  isHeld = false;
  heldFor = 0;
  /** How often its message was queued. An idempotent call is sent again in a new session. */
  attempts = 0;
  bytesSent = 0;
  bytesReceived = 0;
  args: Preview | undefined;
  result: Preview | undefined;
  /** Of the call itself, or else of the first feed that failed. */
  error: Preview | undefined;
  feeds: Feed[] | undefined;
  openFeeds = 0;
  parts = 0;
  isKept = true;
  /** The log's version when it last changed. */
  version = 0;
  #isCancelled = false;
  #origin: Origin | undefined;

  constructor(
    readonly log: CallLog<CallRecord>,
    readonly incoming: boolean,
    readonly method: string,
    /** The class of the object that is called, if that has a name. */
    readonly service: string | undefined,
    readonly oneWay: boolean,
  ) {
    this.id = ++log.total;
    this.touch();
    log.add(this);
  }

  get isOpen(): boolean {
    return this.repliedAt === undefined || this.openFeeds > 0;
  }

  get status(): Status {
    if (this.repliedAt === undefined) return this.isHeld ? "held" : "pending";
    if (this.error) return this.#isCancelled ? "cancelled" : "failed";
    if (this.openFeeds > 0) return this.feeds!.some(({ kind, end }) => kind === "live" && !end) ? "live" : "streaming";
    return this.oneWay && !this.incoming ? "sent" : "ok";
  }

  /** Until now, if it is still open. */
  get duration(): number {
    return (this.isOpen ? performance.now() : this.endedAt!) - this.startedAt;
  }

  get origin(): Origin {
    return (this.#origin ??= { callId: this.id, method: this.method, args: toLine(this.args?.parts ?? [], 60) });
  }

  touch(): void {
    this.version = ++this.log.version;
  }

  receivedOrSent(received: boolean, bytes: number): void {
    if (received) this.bytesReceived += bytes;
    else this.bytesSent += bytes;
  }

  /** The bytes of a blob are not in the call's messages, so they are counted here. */
  preview(value: unknown, received: boolean, now = performance.now()): Preview {
    const capture = this.log.capture(now);
    const preview = capture.of(value);
    this.receivedOrSent(received, capture.blobBytes);
    this.log.charge(this, capture);
    return preview;
  }

  reply(failed: boolean, value: unknown): void {
    this.repliedAt = this.endedAt = performance.now();
    this.result = this.preview(value, !this.incoming, this.repliedAt);
    if (failed) this.fail(this.result, value);
    this.touch();
  }

  fail(preview: Preview | undefined, error: unknown): void {
    if (this.error) return;
    this.error = preview ?? { key: "", kind: "keyword", text: "undefined" };
    this.#isCancelled = error instanceof DOMException && error.name === "AbortError";
    if (!this.#isCancelled) this.log.failures++;
  }

  /** Returns nothing if it has too many. A feed that has ended makes way for a new one. */
  addFeed(kind: Feed["kind"], received: boolean): Feed | undefined {
    const feeds = (this.feeds ??= []);
    if (feeds.length >= MAX_FEEDS) {
      const ended = feeds.findIndex(({ end }) => end);
      if (ended < 0) return undefined;
      feeds.splice(ended, 1);
    }
    const feed = new Feed(this, kind, received);
    feeds.push(feed);
    this.openFeeds++;
    this.touch();
    return feed;
  }
}
