import { abortReason } from "../../../base/abort.js";
import { randomId } from "../../../base/platform.js";
import type { SessionContext } from "../../../calls/feature.js";
import { InboundMessage } from "../../../calls/inbound.js";
import { ServedCall, serving, type Callee, type Inbound, type Reply } from "../../../calls/served-call.js";
import { CALL } from "../../../link/protocol.js";
import type { Scope } from "../../../objects/references.js";

/**
 * A served call that makes further calls on the peer's behalf. Those go down the same serve chain as the peer's own,
 * with its limits, interceptors and checks. Only their replies stay here.
 */
export class CompositeCall {
  readonly #session: SessionContext;
  readonly #call = serving.call!;
  readonly #running = new Set<ServedCall>();
  #hasRun = false;

  /** It must be made while the call is `serving`. */
  constructor(session: SessionContext, aborted: (reason: unknown) => void) {
    const { signal } = this.#call;
    this.#session = session;
    signal.addEventListener("abort", () => {
      aborted(abortReason(signal));
      for (const call of this.#running) call.abort(abortReason(signal));
    });
  }

  get scope(): Scope {
    return this.#call.message.scope;
  }

  /** The values of the entries in its message's reference table. */
  get references(): readonly unknown[] {
    return this.#call.message.resolved ?? [];
  }

  get metadata(): Record<string, unknown> | undefined {
    return this.#call.metadata;
  }

  /** The memory of its message, for which the ledger is charged only until the reply. */
  get weight(): number {
    return this.#call.message.charge.bytes;
  }

  get hasRunningCalls(): boolean {
    return this.#running.size > 0;
  }

  /** Whether any of its calls has reached its method, or still may. */
  get mayHaveRun(): boolean {
    return this.#hasRun || this.hasRunningCalls;
  }

  /** Whether it should wait for one of its calls to end. Half of `maxPendingCalls` is left for the peer's own calls. */
  get isCrowded(): boolean {
    const { incoming, limits } = this.#session;
    return this.#running.size > 0 && 2 * incoming.active >= limits.maxPendingCalls;
  }

  /** `find` fills in the arguments. It runs only if the call is admitted, and what it throws refuses the call. */
  serve(
    method: string | null,
    find: (args: unknown[], message: Inbound) => Callee,
    ended: (reply: Reply) => void,
  ): void {
    const session = this.#session;
    const { scope, metadata } = this;
    const message = new InboundMessage(session, [CALL, 0, 0, method, 0, 0, null, 0], { items: 0 }, scope);
    const call = new ServedCall(session, session.incoming.nextSlot(), method, message);
    call.metadata = metadata && { ...metadata };
    call.deadline = this.#call.deadline;
    // A map is never sent again, so each of its calls can simply get a new key.
    if (this.#call.idempotencyKey) call.idempotencyKey = randomId();
    call.aroundReply((reply) => {
      this.#running.delete(call);
      this.#hasRun ||= call.started;
      ended(reply);
    });
    this.#running.add(call);
    session.incoming.serve(call, { scope, hasPath: true, find: (_method, args) => find(args, message) });
  }

  /** Once the call's own function has settled, `conclude` returns its real reply. `sent` runs after that reply is sent. */
  replyWith(conclude: () => Reply, sent: () => void): void {
    this.#call.aroundReply((reply, send) => {
      Object.assign(reply, conclude());
      send();
      sent();
    });
  }
}
