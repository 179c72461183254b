import { RMIIOFailureError, RMIResourceUnavailableError, type RMIError } from "../base/errors.js";
import type { Timer } from "../base/timers.js";
import { DeferredCall, isSingleUse } from "../calls/deferred-call.js";
import {
  handleOf,
  type Call,
  type CallListener,
  type CallResult,
  type Handle,
  type Scope,
  type ScopeHost,
  type Send,
} from "../objects/references.js";
import type { Written } from "../values/snapshot.js";

/** A call that crashes its server each time must not do so for ever. */
const MAX_ATTEMPTS = 10;

/** A call that waits in the retry queue, or that is in flight and may have to be sent again. */
export class HeldCall extends DeferredCall implements CallListener {
  #attempts = 0;
  /** Whether some attempt may have run. */
  mayHaveRun = false;
  /** The session that was ready when the call was made, if any. */
  madeIn: ScopeHost | undefined;
  /** When it stops waiting for a session. */
  expires = Infinity;
  /** The session that it was last sent in, unless it cannot be sent again. */
  #sentIn: ScopeHost | undefined;
  /** While it waits: the timer of the queue's own patience, and the function that sets that timer anew. */
  timer: Timer | undefined;
  review!: () => void;

  constructor(
    call: Call,
    readonly next: Send,
    readonly queue: { readonly unsentOneWay: HeldCall[]; add(held: HeldCall): Promise<unknown> },
    /** Whether it may go on in a later session, and does not only wait for a proxy in this one. */
    readonly outlasts: boolean,
    /** The queue sends calls in this order. */
    readonly order: number,
    /** Is set for the first calls of a keep function, as `RunScheduler.noteCall` returns it. */
    readonly rank: number | undefined,
  ) {
    super(call);
  }

  /** The proxies that must be bound before it can be sent. */
  get needs(): Handle[] {
    return [this.call.handle, ...this.references.flatMap((reference) => handleOf(reference) ?? [])];
  }

  send(call: Call): CallResult {
    return this.next({
      ...call,
      listeners: [...(call.listeners?.filter((other) => !(other instanceof HeldCall)) ?? []), this],
    });
  }

  sent(id: number, { host }: Scope, message: Written): boolean {
    const mayRepeat = this.outlasts && ++this.#attempts < MAX_ATTEMPTS && !message.references?.some(isSingleUse);
    // Nothing tells whether a one-way call has run, unless it was queued while there was no socket.
    this.#sentIn = mayRepeat && (id > 0 || !host.link.connected) ? host : undefined;
    if (!this.#sentIn) return false;
    this.captureFrom(message);
    if (id === 0) this.queue.unsentOneWay.push(this);
    return true;
  }

  recover(failure: RMIError): Promise<unknown> | undefined {
    const { handle, options } = this.call;
    const session = this.#sentIn;
    const mayHaveRun = failure.outcome !== "not-run";
    // A gateway fails calls in these ways when its own link is lost, after it has told this side to start a new session.
    const isLoss = failure instanceof RMIIOFailureError || failure instanceof RMIResourceUnavailableError;
    // A session that either end has closed for good is not lost.
    if (!isLoss || !session?.over || session.failure instanceof RMIResourceUnavailableError) return;
    if (!handle.lasting || (mayHaveRun && !options.key)) return;
    this.mayHaveRun ||= mayHaveRun;
    return this.queue.add(this);
  }
}
