// The promises, signals and streams that a receiver is given. No channel refers to one, so it can be collected.
import { abortReason, abortWith } from "../../base/abort.js";
import { handled } from "../../base/errors.js";
import { makeIterable } from "../../base/iteration.js";
import { CALLS, Charge, type Account } from "../../base/ledger.js";
import { KiB } from "../../base/limits.js";
import { platformClass, weakly, type Weak } from "../../base/platform.js";
import { soon } from "../../base/timers.js";
import { notThenable } from "../../calls/reply.js";
import { whenCollected } from "../../objects/collector.js";
import type { Consumer } from "./consumer.js";
import type { Producer } from "./producer.js";

/** More than a plain error weighs. */
const SMALL_REASON = 4 * KiB;

export function toPromise(consumer: Consumer): Promise<unknown> {
  return handled(consumer.next().then(({ value }: IteratorResult<unknown, unknown>) => notThenable(value)));
}

/** It aborts if its source does, or if the session is lost. A channel that just ends means that the source is gone. */
export function toSignal(consumer: Consumer, account: Account): AbortSignal {
  const controller = new (platformClass<typeof AbortController>("AbortController"))();
  const charge = (consumer.origin = new Charge(account));
  consumer.next().catch((reason: unknown) => {
    // Any number of calls may hold the signal, so a reason that is large, or can grow, is paid for until it is collected.
    if (charge.bytes > SMALL_REASON || charge.growing) holdUntilCollected(controller.signal, charge);
    abortWith(controller, reason);
  });
  return controller.signal;
}

function holdUntilCollected(signal: AbortSignal, charge: Charge): void {
  charge.holdFor(CALLS);
  whenCollected(signal, charge.release.bind(charge, CALLS));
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

/**
 * A stream, and the object whose collection shows that the stream is unreachable. That is its source or sink: a
 * browser may collect the stream's own JavaScript object while its reader or writer is still in use.
 */
type Watched = [stream: object, anchor: object];

export function toReadable(consumer: Consumer): Watched {
  let cancelled = false;
  const source: UnderlyingDefaultSource<unknown> = {
    async pull(controller) {
      const item = await consumer.next(source);
      if (cancelled) return;
      if (item.done) controller.close();
      else controller.enqueue(item.value);
    },
    cancel(reason) {
      cancelled = true;
      consumer.stop(true, reason);
    },
  };
  const stream = new (platformClass("ReadableStream"))(source, { highWaterMark: 0 });
  return [makeIterable(stream), source];
}

interface Sink extends UnderlyingSink<unknown> {
  controller?: WritableStreamDefaultController;
}

/** Resolves when the owner has closed the real stream. It is a function of its own, so that it holds no sink. */
function whenStopped(producer: Producer, sink: Weak<Sink>): Promise<void> {
  return handled(
    new Promise((resolve, reject) => {
      producer.onStop = (succeeded, reason) => {
        if (succeeded) return resolve();
        reject(reason);
        sink.deref()?.controller?.error(reason);
      };
    }),
  );
}

export function toWritable(producer: Producer): Watched {
  const sink: Sink = {
    start(controller) {
      sink.controller = controller;
      // The sink's `abort` is only called after the write in progress, which may be waiting for credit.
      // Not at once: Node's stream breaks if it is errored from inside this event.
      const { signal } = controller;
      signal?.addEventListener("abort", () => soon(() => producer.fail(abortReason(signal))));
    },
    async write(chunk) {
      await producer.ready();
      try {
        await producer.write(chunk);
      } catch (error) {
        producer.fail(error);
      }
      if (producer.stopped) await stopped;
    },
    close() {
      producer.end(true, undefined, true);
      return stopped;
    },
    abort(reason) {
      producer.fail(reason);
    },
  };
  const stopped = whenStopped(producer, weakly(sink));
  return [new (platformClass("WritableStream"))(sink), sink];
}
