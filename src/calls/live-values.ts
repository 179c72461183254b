// What the receiver of each live value gets. Nothing that a channel holds leads to it, so it can be collected.
import { RMITransferError, expectOfPeer, handled, messageOf } from "../errors.js";
import type { Consumer } from "./consumer.js";
import type { Dependency } from "./context.js";
import type { Producer } from "./producer.js";

export function toPromise(consumer: Consumer): Promise<unknown> {
  return handled(consumer.next().then(({ value }: IteratorResult<unknown, unknown>) => value));
}

/** It aborts if its source does, or if the session is lost. A channel that just ends means that the source is gone. */
export function toSignal(consumer: Consumer): AbortSignal {
  const controller = new AbortController();
  consumer.next().catch((reason: unknown) => controller.abort(reason));
  return controller.signal;
}

export class RemoteIterator implements AsyncIterableIterator<unknown> {
  readonly #consumer: Consumer;

  constructor(consumer: Consumer) {
    this.#consumer = consumer;
    // Vue then leaves it unwrapped; its wrapper would not have the private field.
    Object.preventExtensions(this);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<unknown>> {
    return this.#consumer.next(this);
  }

  return(value?: unknown): Promise<IteratorResult<unknown>> {
    this.#consumer.stop(true);
    return Promise.resolve({ done: true, value });
  }
}

export function toReadable(consumer: Consumer): ReadableStream<unknown> {
  let cancelled = false;
  return new ReadableStream(
    {
      async pull(controller) {
        const item = await consumer.next(controller);
        if (cancelled) return;
        if (item.done) controller.close();
        else controller.enqueue(item.value);
      },
      cancel(reason) {
        cancelled = true;
        consumer.stop(true, reason);
      },
    },
    { highWaterMark: 0 },
  );
}

/** Resolves when the owner has closed the real stream. In a function of its own, so that it holds no stream. */
function whenStopped(
  producer: Producer,
  sink: { controller?: WeakRef<WritableStreamDefaultController> },
): Promise<void> {
  return handled(
    new Promise((resolve, reject) => {
      producer.onStop = (succeeded, reason) => {
        if (succeeded) return resolve();
        reject(reason);
        sink.controller?.deref()?.error(reason);
      };
    }),
  );
}

export function toWritable(producer: Producer): WritableStream<unknown> {
  const sink: { controller?: WeakRef<WritableStreamDefaultController> } = {};
  const stopped = whenStopped(producer, sink);
  return new WritableStream({
    start(controller) {
      sink.controller = new WeakRef(controller);
    },
    async write(chunk) {
      await producer.ready();
      try {
        await (producer.stopped ? stopped : producer.write(chunk));
      } catch (error) {
        producer.end(false, error);
        throw error;
      }
    },
    close() {
      producer.end(true, undefined, true);
      return stopped;
    },
    abort(reason) {
      producer.end(false, reason);
    },
  });
}

/** A real Blob needs all its bytes, so its message waits for them. */
export class ArrivingBlob implements Dependency {
  ready = false;
  readonly done: Promise<void>;
  #result: Blob | Error | undefined;

  constructor(consumer: Consumer, size: number) {
    this.done = collect(consumer, size)
      .catch((cause: unknown) => {
        consumer.stop(true);
        return new RMITransferError(`a Blob did not arrive: ${messageOf(cause)}`, { cause });
      })
      .then((result) => void (this.#result = result));
    void this.done.then(() => (this.ready = true));
  }

  get(): Blob {
    if (this.#result instanceof Error) throw this.#result;
    return this.#result!;
  }
}

async function collect(consumer: Consumer, size: number): Promise<Blob> {
  const { type, name, lastModified } = Object((await consumer.next()).value) as Partial<File>;
  const bytes = new Uint8Array(size);
  let filled = 0;
  for (let item = await consumer.next(); !item.done; item = await consumer.next()) {
    expectOfPeer(item.value instanceof Uint8Array && item.value.length <= size - filled, "Blob");
    bytes.set(item.value, filled);
    filled += item.value.length;
  }
  expectOfPeer(filled === size, "Blob");
  return name === undefined ? new Blob([bytes], { type }) : new File([bytes], name, { type, lastModified });
}
