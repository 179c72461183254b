// In workerd, a socket or a timer belongs to the request that made it, and ends with that request. All the requests of
// one Durable Object count as one.
import { ContextQueue } from "./context-queue.js";
import { RMIConfigurationError, type RMIError } from "./errors.js";

/** @internal */
export interface Workerd {
  WebSocketPair?: new () => [client: WebSocket, server: WebSocket & { accept(): void }];
}

/** @internal The request that is running when this is made. Throws outside workerd, and outside a request. */
export class IoContext {
  /** Nothing names a request, but its sockets throw when another touches them. */
  readonly #witness = new (globalThis as Workerd).WebSocketPair!()[0];
  readonly #queue = new ContextQueue();

  get isCurrent(): boolean {
    try {
      return this.#witness.readyState >= 0;
    } catch {
      return false;
    }
  }

  /** Why no call can be made from here, if so. */
  refusal(): RMIError | undefined {
    if (this.isCurrent) return undefined;
    return new RMIConfigurationError(
      "a Worker cannot use a connection that belongs to another request. Connect in each request, and keep what " +
        "clients share, such as a Topic, in a Durable Object",
    );
  }

  /** Runs that within the request, in order: now if it can, and never if the request has ended. */
  run(task: () => void): void {
    if (this.#queue.isEmpty && this.isCurrent) task();
    else this.#queue.run(task);
  }
}
