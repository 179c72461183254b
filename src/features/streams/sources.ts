// Connects the promises and streams that this side sends to their channels.
import { abortWith } from "../../base/abort.js";
import { currentContext, inContext } from "../../base/async-context.js";
import { guarded, ignore } from "../../base/errors.js";
import type { LiveKind } from "../../base/kinds.js";
import type { SessionContext } from "../../calls/feature.js";
import { BLOB, PROMISE, READABLE } from "../../link/protocol.js";
import type { ChannelHost, Source } from "./channel.js";
import type { Consumer } from "./consumer.js";
import { guardNodeStream } from "./node-streams.js";
import type { Producer } from "./producer.js";

export function fromStream(stream: ReadableStream<unknown>): Source {
  const reader = stream.getReader();
  return { next: () => reader.read() as Promise<IteratorResult<unknown>>, cancel: (reason) => reader.cancel(reason) };
}

export function fromIterable(iterable: AsyncIterable<unknown>): Source {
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

/** The program's code runs only after the first `await`, when the message that names the channel has been queued. */
export async function produce(host: ChannelHost, producer: Producer, value: object): Promise<void> {
  const { kind } = producer;
  const { session } = host;
  let cancel: ((reason: unknown) => void) | undefined;
  try {
    if (kind === PROMISE) return producer.end(true, await (value as Promise<unknown>));
    // A stream is locked at once, so that it cannot be sent twice.
    const locked = kind === READABLE && fromStream(value as ReadableStream);
    guardNodeStream(value);
    await Promise.resolve();
    const source =
      locked || (kind === BLOB ? host.blobs!.read(value as Blob) : fromIterable(value as AsyncIterable<unknown>));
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
      const item = await host.pull(source, producer);
      if (item.done) return producer.end(true, item.value);
      // From here on, an error comes from sending and not from the source, which must then be cancelled.
      cancel = stop;
      await (producer.write(item.value) ?? producer.ready());
    }
  } catch (error) {
    if (!producer.stopped) cancel?.(error);
    producer.end(false, error);
  }
}

/** Aborts a call's signal once all the streams that it returned have ended, if one of them was stopped early. */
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

/** Writes the peer's items to a WritableStream, and reports to the peer whether that closed without an error. */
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

// A promise may resolve to a value that contains it, so each is followed only once.
const protectedPromises = new WeakSet<object>();
const droppedPromises = new WeakSet<object>();

/** Keeps a value that will be sent later from failing unnoticed, or losing data, until then. */
export function protectUnsent(session: SessionContext, value: object, kind: LiveKind): unknown {
  if (kind !== "promise") return guardNodeStream(value);
  if (protectedPromises.has(value)) return undefined;
  protectedPromises.add(value);
  return (value as Promise<unknown>).then((later) => session.protect(later), ignore);
}

/** Ends a value that will never be sent, as its receiver would have. */
export function endUnsent(session: SessionContext, value: object, kind: LiveKind): unknown {
  if (kind === "iterable") return fromIterable(value as AsyncIterable<unknown>).cancel(undefined);
  if (kind === "promise" && !droppedPromises.has(value)) {
    droppedPromises.add(value);
    return (value as Promise<unknown>).then((later) => session.dropUnsent(later), ignore);
  }
  if ((value as ReadableStream).locked) return undefined;
  if (kind === "readable") return (value as ReadableStream).cancel(session.failure);
  return kind === "writable" && (value as WritableStream).abort(session.failure);
}
