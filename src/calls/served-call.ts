import { createStorage, type AsyncContext } from "../base/async-context.js";
import { shared } from "../base/copies.js";
import type { Export, MethodKey } from "../objects/references.js";
import type { CallContext } from "./context.js";
import type { InboundMessage } from "./inbound.js";
import type { CallSettled, KeptResult } from "./seams.js";

/** The call whose method is in its synchronous start, if any. */
export const serving = shared<{ call: ServedCall | undefined }>("serving.1", { call: undefined });

/** What `currentCall` reads. */
export type CallFacts = Pick<ServedCall, "context" | "metadata" | "idempotencyKey" | "controller">;

/** For the option `asyncContext`. It costs nothing until a connection has that. */
export const servingStorage = shared("servingStorage.1", { calls: createStorage<CallFacts>() }).calls;

/** A peer's call, from its arrival until its reply. */
export class ServedCall {
  metadata: Record<string, unknown> | undefined;
  declare idempotencyKey?: string;
  /** That in which its method started, if that is not the one in which it arrived. Its streams run there. */
  declare asyncContext?: AsyncContext | undefined;
  /** Its target's export, unless that is a root. */
  entry: Export | undefined;
  /** Where its result is kept for pipelined calls. */
  kept: KeptResult | undefined;
  /** Takes its reply, in place of the peer. */
  reply: ((call: ServedCall, type: number, value: unknown) => void) | undefined;
  /** For the observer. */
  settled: CallSettled | undefined;
  /** For the supervisor. */
  ended: (() => void) | undefined;
  /** Whether it was only passed on, to a proxy. */
  relayed = false;
  /** For an ended session: what its running calls share, and nothing else holds. */
  orphanage: object | undefined;
  /** While it outlasts its dispatch: its key among the running calls. */
  key = 0;
  /** Whether the method was reached. Until then, its arguments' references can be given back. */
  started = false;
  /** The library's own refusal or failure, to tell it from what the method throws. */
  failure: unknown;
  aborted = false;
  #controller: AbortController | undefined;

  constructor(
    readonly context: CallContext,
    /** 0 for a one-way call, and negative for one that a composite call makes. */
    readonly id: number,
    readonly method: MethodKey,
    readonly message: InboundMessage,
  ) {}

  /** Made on demand, because most methods never ask. */
  get controller(): AbortController {
    return (this.#controller ??= new AbortController());
  }

  get signal(): AbortSignal {
    return this.controller.signal;
  }

  abort(reason?: unknown): void {
    this.aborted = true;
    // It will never start, so its uploads can stop now.
    if (!this.started) this.message.discard();
    this.controller.abort(reason);
  }
}
