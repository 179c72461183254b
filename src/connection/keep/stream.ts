import { guarded, handled, ignore } from "../../base/errors.js";
import { makeIterable } from "../../base/iteration.js";
import { liveKindOf } from "../../base/kinds.js";
import { willReopen } from "../../base/reopening.js";
import { whenCollected } from "../../objects/collector.js";
import type { ScopeHost } from "../../objects/references.js";

interface Source {
  next(): Promise<IteratorResult<unknown>>;
  stop(): unknown;
}

export interface StreamOwner {
  /** The last source has failed, and the consumer asks for more. */
  needsSource(): void;
  itemArrived(): void;
  /** Returns whether there will be another source. */
  streamFailed(error: unknown): boolean;
}

const DONE: IteratorResult<unknown> = { done: true, value: undefined };

export function toSource(stream: object): Source {
  if (liveKindOf(stream) === "readable") {
    const reader = (stream as ReadableStream<unknown>).getReader();
    return { next: () => reader.read() as Promise<IteratorResult<unknown>>, stop: () => reader.cancel() };
  }
  const iterator = (stream as AsyncIterable<unknown>)[Symbol.asyncIterator]();
  return { next: () => iterator.next(), stop: () => iterator.return?.() };
}

export function stopStream(stream: object): void {
  guarded(() => toSource(stream).stop(), ignore);
}

/** The items of one stream after another, one for each run of a keep function. */
export class KeptStream {
  readonly #owner: StreamOwner;
  readonly #onEnd: () => void;
  readonly #sources: Source[] = [];
  /** Is set once no more sources will come. Its `error` is thrown when the remaining sources have failed. */
  #end: { error?: unknown } | undefined;
  /** The session of the latest source. */
  #session: ScopeHost | undefined;
  #wake: (() => void) | undefined;
  /** Is set while a read waits for an item. It makes that read start again. */
  #restartRead: (() => void) | undefined;
  /** Reads are served one at a time. */
  #lastRead: Promise<unknown> = Promise.resolve();
  /** The object that the program reads from, so that it is not collected while a read waits. */
  readonly #readers: object[] = [];

  constructor(owner: StreamOwner, onEnd: () => void) {
    this.#owner = owner;
    this.#onEnd = onEnd;
  }

  /** Takes the first source, and returns a stream of the same kind. It holds no reference to that, which can be collected. */
  open(first: object, session: ScopeHost): object {
    this.add(first, session);
    const anchor = liveKindOf(first) === "readable" ? new ReadableSource(this) : new KeptIterator(this);
    whenCollected(anchor, this.stop.bind(this));
    return anchor instanceof KeptIterator ? anchor : makeIterable(new ReadableStream(anchor, { highWaterMark: 0 }));
  }

  add(stream: object, session: ScopeHost): void {
    // The function ran again because another of its streams failed. This one must not repeat its items.
    if (session === this.#session && this.#sources.length > 0) return stopStream(stream);
    this.#session = session;
    willReopen(stream);
    this.#sources.push(toSource(stream));
    this.#wake?.();
  }

  /**
   * Gives up a source on a server that is draining, if the consumer has read all that it sent. Otherwise the stream would
   * miss the new server's events for as long as the old server has calls to finish.
   */
  leave(): void {
    if (!this.#restartRead || !this.#session!.retired || this.#sources.length !== 1) return;
    this.#restartRead();
    this.#stopSources();
    this.#owner.needsSource();
  }

  /** What has arrived can still be read. */
  fail(error: unknown): void {
    this.#end ??= { error };
    this.#wake?.();
  }

  stop(): void {
    this.#end = {};
    this.#stopSources();
    this.#wake?.();
    this.#onEnd();
  }

  next(reader: object): Promise<IteratorResult<unknown>> {
    this.#readers.push(reader);
    const read = this.#lastRead.then(() => this.#read());
    const finished = (): void => void this.#readers.pop();
    this.#lastRead = read.then(finished, finished);
    return handled(read);
  }

  async #read(): Promise<IteratorResult<unknown>> {
    for (;;) {
      const [source] = this.#sources;
      try {
        if (!source && this.#end) {
          if ("error" in this.#end) throw this.#end.error;
          return DONE;
        }
        const item = await (source ? this.#nextItem(source) : this.#nextSource());
        if (item?.done) this.stop();
        else if (item) this.#owner.itemArrived();
        if (item) return item;
      } catch (error) {
        if (source && this.#owner.streamFailed(error)) this.#sources.shift();
        else {
          this.stop();
          throw error;
        }
      }
    }
  }

  #stopSources(): void {
    for (const source of this.#sources.splice(0)) guarded(() => source.stop(), ignore);
  }

  async #nextItem(source: Source): Promise<IteratorResult<unknown> | undefined> {
    try {
      return await new Promise((resolve, reject) => {
        this.#restartRead = () => resolve(undefined);
        Promise.resolve(source.next()).then(resolve, reject);
      });
    } finally {
      this.#restartRead = undefined;
    }
  }

  #nextSource(): Promise<undefined> {
    return new Promise((resolve) => {
      this.#wake = () => resolve(undefined);
      this.#owner.needsSource();
    });
  }
}

class KeptIterator implements AsyncIterableIterator<unknown> {
  readonly #stream: KeptStream;

  constructor(stream: KeptStream) {
    this.#stream = stream;
    // Vue then leaves it unwrapped; its wrapper would not have the private field.
    Object.preventExtensions(this);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<unknown>> {
    return this.#stream.next(this);
  }

  return(value?: unknown): Promise<IteratorResult<unknown>> {
    this.#stream.stop();
    return Promise.resolve({ done: true, value });
  }
}

class ReadableSource implements UnderlyingDefaultSource<unknown> {
  readonly #stream: KeptStream;
  #cancelled = false;

  constructor(stream: KeptStream) {
    this.#stream = stream;
  }

  async pull(controller: ReadableStreamDefaultController<unknown>): Promise<void> {
    const item = await this.#stream.next(this);
    if (this.#cancelled) return;
    if (item.done) controller.close();
    else controller.enqueue(item.value);
  }

  cancel(): void {
    this.#cancelled = true;
    this.#stream.stop();
  }
}
