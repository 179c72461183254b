import { RMIError, expectOfPeer } from "../errors.js";
import { KiB } from "../limits.js";
import { CREDIT, END, ITEM, PART, STOP } from "../link/protocol.js";
import type { Scope } from "../objects/scope.js";
import { isCount, weigh, type Budget, type Token } from "../values/tokens.js";
import { ValueWriter } from "../values/writer.js";
import { Arrival } from "./arrival.js";
import type { Channel } from "./channels.js";
import { mapError, type CallContext } from "./context.js";
import { post } from "./departure.js";
import { publicFailure } from "./reply.js";

/** The credit with which every channel starts. */
export const FIRST_WINDOW = 64 * KiB;
/** Larger chunks are split, so that other messages can get between their parts. */
const PART_BYTES = 256 * KiB;
/** Whatever the credit, no more than this is queued in the transport, ahead of the next small call. */
const MAX_UNSENT = 256 * KiB;

/** Sends an END or a STOP. A value that cannot travel is replaced by the failure that says so. */
export function postLast(
  context: CallContext,
  header: Token[],
  succeeded: boolean,
  value: unknown,
  scope: Scope,
): void {
  if (context.failure) return;
  const send = (ok: boolean, last: unknown): void => {
    post(context, new ValueWriter([...header, ok], context).write(last, ok ? "result" : "error"), scope);
  };
  try {
    send(succeeded, succeeded ? value : mapError(context, value));
  } catch (error) {
    send(false, publicFailure(error, "ran", Math.min(600, context.limits.maxMessageBytes / 7)));
  }
}

/** The end of a channel that sends items, as far as its credit goes. */
export class Producer implements Channel {
  stopped = false;
  /** Called once, if the consumer stops first or is lost. */
  onStop: ((succeeded: boolean, reason: unknown) => void) | undefined;
  #credit = FIRST_WINDOW;
  #wake: (() => void) | undefined;
  readonly #context: CallContext;

  constructor(
    context: CallContext,
    readonly id: number,
    readonly kind: number,
    readonly scope: Scope,
  ) {
    this.#context = context;
  }

  /** Resolves when an item may be sent, or the channel has stopped. */
  async ready(): Promise<void> {
    const { link, channels } = this.#context;
    while (!this.stopped && (this.#credit <= 0 || link.congested || link.unsent > MAX_UNSENT)) {
      if (this.#credit > 0) channels.blocked.add(this);
      await new Promise<void>((resolve) => (this.#wake = resolve));
    }
  }

  wake(): void {
    this.#wake?.();
  }

  /** Call it when `ready`. A byte chunk arrives whole if it fits a message, and as several chunks if not. */
  write(item: unknown): Promise<void> | undefined {
    const partBytes = Math.min(PART_BYTES, this.#context.limits.maxMessageBytes - 32);
    if (item instanceof Uint8Array && item.length > partBytes) return this.#writeParts(item, partBytes);
    this.#send(ITEM, item);
    return undefined;
  }

  /** `awaitStop` keeps the channel open for the consumer's answer. */
  end(succeeded: boolean, value: unknown, awaitStop?: boolean): void {
    if (this.stopped) return;
    if (!awaitStop) this.#close();
    postLast(this.#context, [END, this.id], succeeded, value, this.scope);
  }

  receive(message: Token[], budget: Budget): void {
    const [type, , operand] = message;
    if (type === CREDIT) {
      expectOfPeer(isCount(operand), "credit");
      this.#credit += operand;
      return this.wake();
    }
    expectOfPeer(type === STOP, "stream message");
    const arrival = new Arrival(this.#context, message, budget, this.scope);
    let reason: unknown;
    try {
      if (arrival.ready) reason = arrival.readOne(3);
    } catch (error) {
      reason = error;
    }
    // A reason is only passed on, so nothing may depend on its references.
    arrival.discard();
    this.#stop(operand === true, reason);
  }

  abort(error: RMIError): void {
    // The peer's scope of this name may still be open, if it took hold just as this one closed.
    postLast(this.#context, [END, this.id], false, error, this.scope);
    this.#stop(false, error);
  }

  async #writeParts(chunk: Uint8Array, partBytes: number): Promise<void> {
    const partsPerItem = Math.floor(this.#context.limits.maxMessageBytes / partBytes);
    for (let start = 0, parts = 1; start < chunk.length && !this.stopped; start += partBytes, parts++) {
      const last = start + partBytes >= chunk.length || parts % partsPerItem === 0;
      this.#send(
        last ? ITEM : PART,
        new Uint8Array(chunk.buffer, chunk.byteOffset + start, Math.min(partBytes, chunk.length - start)),
      );
      await this.ready();
    }
  }

  #send(type: number, item: unknown): void {
    if (this.stopped) return;
    const writer = new ValueWriter([type, this.id], this.#context).write(item, "item");
    post(this.#context, writer, this.scope);
    this.#credit -= weigh(writer.tokens);
  }

  #stop(succeeded: boolean, reason: unknown): void {
    if (this.stopped) return;
    this.#close();
    this.onStop?.(succeeded, reason);
  }

  #close(): void {
    this.stopped = true;
    this.#context.channels.remove(this);
    this.wake();
  }
}
