// WebKit's streams cannot be used with `for await`. Those that arrive are given the means; the platform's are left alone.
import { ignore } from "./errors.js";

function values(this: ReadableStream<unknown>, options?: { preventCancel?: boolean }): AsyncIterableIterator<unknown> {
  let reader: ReadableStreamDefaultReader<unknown> | undefined = this.getReader();
  const finish = (value?: unknown): IteratorResult<unknown> => {
    reader?.releaseLock();
    reader = undefined;
    return { done: true, value };
  };
  const iterator: AsyncIterableIterator<unknown> = {
    [Symbol.asyncIterator]: () => iterator,
    async next() {
      try {
        const item = await reader?.read();
        return item?.done === false ? item : finish();
      } catch (error) {
        finish();
        throw error;
      }
    },
    async return(value?: unknown) {
      if (!options?.preventCancel) await reader?.cancel(value).catch(ignore);
      return finish(value);
    },
  };
  return iterator;
}

export function makeIterable<Stream extends object | null>(stream: Stream): Stream {
  if (stream && !(Symbol.asyncIterator in stream)) Object.assign(stream, { values, [Symbol.asyncIterator]: values });
  return stream;
}
