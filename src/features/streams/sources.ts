// The sender's side of each live value.
import { abortWith } from "../../base/abort.js";
import { currentContext, inContext } from "../../base/async-context.js";
import { guarded, ignore } from "../../base/errors.js";
import type { LiveKind } from "../../base/kinds.js";
import type { SessionContext } from "../../calls/feature.js";
import type { TimeSlice } from "../../calls/policy.js";
import { BLOB, PROMISE, READABLE } from "../../link/protocol.js";
import type { Consumer } from "./consumer.js";
import { guardNodeStream } from "./node-streams.js";
import type { Producer } from "./producer.js";

interface Source {
  next(): Promise<IteratorResult<unknown>>;
  cancel(reason: unknown): unknown;
}

function fromStream(stream: ReadableStream<unknown>): Source {
  const reader = stream.getReader();
  return { next: () => reader.read() as Promise<IteratorResult<unknown>>, cancel: (reason) => reader.cancel(reason) };
}

function fromIterable(iterable: AsyncIterable<unknown>): Source {
  const iterator = iterable[Symbol.asyncIterator]();
  const stream = guardNodeStream(iterable);
  return {
    next: () => iterator.next(),
    cancel() {
      // A Node stream's iterator would only close it when the next chunk comes, which may be never.
      stream?.destroy?.();
      return iterator.return?.();
    },
  };
}

/** For jsdom's blobs, which have no `stream`. */
async function* readWhole(blob: Blob): AsyncIterable<Uint8Array> {
  const reader = new FileReader();
  await new Promise((resolve) => {
    reader.onloadend = resolve;
    reader.readAsArrayBuffer(blob);
  });
  if (reader.error) throw reader.error;
  yield new Uint8Array(reader.result as ArrayBuffer);
}

/** A blob's first item says what it is. */
function fromBlob(blob: Blob): Source {
  const source = blob.stream ? fromStream(blob.stream()) : fromIterable(readWhole(blob));
  const { type, name, lastModified } = blob as Partial<File>;
  let first: IteratorResult<unknown> | undefined = { value: { type, name, lastModified } };
  return {
    ...source,
    async next() {
      const result = first ?? source.next();
      first = undefined;
      return result;
    },
  };
}

/**
 * Asks a source for its next item, when its connection has time left. If it has to wait for that, the source is asked
 * after an `await`, so that it runs in its own async context.
 */
function nextInSlice(timeSlice: TimeSlice, source: Source, producer: Producer): Promise<IteratorResult<unknown>> {
  let next: Promise<IteratorResult<unknown>> | undefined;
  let asked = false;
  let resume: (() => void) | undefined;
  const ask = (): void => {
    asked = true;
    next = source.next();
  };
  timeSlice.take(() => (resume ?? ask)());
  if (asked) return next!;
  return new Promise<void>((resolve) => (resume = resolve)).then(() => {
    if (!producer.stopped) timeSlice.spend(ask);
    return next ?? { done: true, value: undefined };
  });
}

/** The program's code runs only after the first `await`, when the message that names the channel has been queued. */
export async function produce(session: SessionContext, producer: Producer, value: object): Promise<void> {
  const { kind } = producer;
  const { timeSlice } = session.policy;
  let cancel: ((reason: unknown) => void) | undefined;
  try {
    if (kind === PROMISE) return producer.end(true, await (value as Promise<unknown>));
    // A stream is locked at once, so that it cannot be sent twice.
    const locked = kind === READABLE && fromStream(value as ReadableStream);
    guardNodeStream(value);
    await Promise.resolve();
    const source = locked || (kind === BLOB ? fromBlob : fromIterable)(value as never);
    const context = currentContext();
    const stop = (reason: unknown): void => {
      guarded(
        () => inContext(context, () => source.cancel(reason)),
        (error) => session.report(error),
      );
    };
    if (producer.stopped) return stop(session.failure);
    producer.onStop = (_, reason) => stop(reason);
    await producer.ready();
    while (!producer.stopped) {
      cancel = undefined;
      const item = await (timeSlice ? nextInSlice(timeSlice, source, producer) : source.next());
      if (item.done) return producer.end(true, item.value);
      // From here on, an error is ours and not the source's, which is then still open.
      cancel = stop;
      await (producer.write(item.value) ?? producer.ready());
    }
  } catch (error) {
    if (!producer.stopped) cancel?.(error);
    producer.end(false, error);
  }
}

/** Aborts a call's signal once the streams that it returned are all over, if one of them was cut short. */
export function abortWhenStopped(controller: AbortController, streams: Producer[]): void {
  let open = streams.length;
  let stop: { reason: unknown } | undefined;
  for (const stream of streams) {
    stream.onOver = (early, reason) => {
      if (early) stop ??= { reason };
      if (--open === 0 && stop) abortWith(controller, stop.reason);
    };
  }
}

/** Writes what the holder of a WritableStream sends, and tells it how closing went. */
export async function drainInto(
  session: SessionContext,
  consumer: Consumer,
  stream: WritableStream<unknown>,
): Promise<void> {
  try {
    const writer = stream.getWriter();
    await Promise.resolve();
    writer.closed.catch((error: unknown) => consumer.stop(false, error));
    for (;;) {
      const item = await consumer.next().catch(async (reason: unknown) => {
        await writer.abort(reason).catch((error: unknown) => session.report(error));
        throw reason;
      });
      if (item.done) break;
      writer.write(item.value).catch(ignore);
      await writer.ready;
    }
    await writer.close();
    consumer.stop(true, undefined, true);
  } catch (error) {
    consumer.stop(false, error, true);
  }
}

/** A promise may resolve to a value that holds it. */
const followed = new WeakSet<object>();

/** Ends a value that will never be sent, as its receiver would have. */
export function endUnsent(session: SessionContext, value: object, kind: LiveKind): unknown {
  if (kind === "iterable") return fromIterable(value as AsyncIterable<unknown>).cancel(undefined);
  if (kind === "promise" && !followed.has(value)) {
    followed.add(value);
    return (value as Promise<unknown>).then((later) => session.dropUnsent(later), ignore);
  }
  if ((value as ReadableStream).locked) return undefined;
  if (kind === "readable") return (value as ReadableStream).cancel(session.failure);
  return kind === "writable" && (value as WritableStream).abort(session.failure);
}
