// Lets an observer follow a stream or a promise that crosses a connection, without knowing how those are sent.
import { shared } from "./copies.js";

/** "stopped" means that the consumer wanted no more. */
export type StreamEnd = "done" | "failed" | "stopped";

export interface StreamWatcher {
  item(value: unknown): void;
  /** What an item has that is not sent as a copy. */
  references(references: readonly unknown[]): void;
  /** Called once. */
  ended(how: StreamEnd, value: unknown): void;
}

/** One end of a stream. */
export interface Watchable {
  watchers: StreamWatcher[] | undefined;
  /** Only the receiving end has this; see reopening.ts. */
  willReopen?(): void;
}

/** By the object that the program sent or received. An object that is sent again leads to its latest channel. */
export const watchables = /* @__PURE__ */ shared("watchables.1", /* @__PURE__ */ new WeakMap<object, Watchable>());

export function tellEnd(channel: Pick<Watchable, "watchers">, how: StreamEnd, value: unknown): void {
  const { watchers = [] } = channel;
  channel.watchers = undefined;
  for (const watcher of watchers.splice(0)) watcher.ended(how, value);
}
