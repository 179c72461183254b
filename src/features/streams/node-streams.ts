// A Node stream can fail, or lose data, between the time when the program hands it over and its first read.
import { ignore } from "../../base/errors.js";

export interface NodeStream {
  readonly readableFlowing?: boolean | null;
  on(event: string, listener: (event: string) => void): unknown;
  off(event: string, listener: () => void): unknown;
  destroy?(): void;
}

const guardedStreams = new WeakSet<object>();

/** If the value is a Node stream, returns it, and makes it keep its data and its error for the first read. */
export function guardNodeStream(value: object): NodeStream | undefined {
  const stream = value as NodeStream;
  if (!("pipe" in value && "on" in value)) return undefined;
  if (guardedStreams.has(stream)) return stream;
  guardedStreams.add(stream);
  // Without a listener, an error would end the process.
  stream.on("error", ignore);
  // A listener for "readable" stops a stream from flowing. A child process's output is a socket, which Node makes flow
  // when the child exits. Other streams get no such listener, because it would start to read them.
  if (stream.readableFlowing || "connecting" in value) {
    stream.on("readable", ignore);
    // An interceptor may pipe it somewhere else instead.
    stream.on("newListener", (event) => event === "data" && stream.off("readable", ignore));
  }
  return stream;
}
