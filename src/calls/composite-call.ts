import { randomId } from "../base/platform.js";
import { CALL, RETURN } from "../link/protocol.js";
import type { Scope } from "../objects/references.js";
import type { ReadContext } from "../values/reader.js";
import type { WriteContext } from "../values/writer.js";
import type { CallContext } from "./context.js";
import { InboundMessage } from "./inbound.js";
import type { Incoming } from "./incoming.js";
import { reply } from "./reply.js";
import type { Callee, Inbound } from "./seams.js";
import { ServedCall, serving } from "./served-call.js";

/** How a call has ended: the type of its reply, and the value in that. */
export type Reply = [type: number, value: unknown];

/**
 * A served call that makes further calls on the peer's behalf. Those take the same way in as the peer's own, with its
 * limits, interceptors and checks; only their replies stay here.
 */
export class CompositeCall {
  readonly #call = serving.call!;
  readonly #running = new Set<ServedCall>();
  readonly #context = this.#call.context as CallContext & { readonly incoming: Incoming };
  #hasRun = false;

  /** Only in the synchronous start of the call. */
  constructor(aborted: (reason: unknown) => void) {
    const { signal } = this.#call;
    signal.addEventListener("abort", () => {
      aborted(signal.reason);
      for (const call of this.#running) call.abort(signal.reason);
    });
  }

  get values(): WriteContext & ReadContext {
    return this.#context;
  }

  get scope(): Scope {
    return this.#call.message.scope;
  }

  /** What the reference table of its message stood for. */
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

  /** Whether it should wait for one of its calls to end. The caller cannot count them, so half the room stays its own. */
  get isCrowded(): boolean {
    const { incoming, limits } = this.#context;
    return this.#running.size > 0 && 2 * incoming.active >= limits.maxPendingCalls;
  }

  /** Whether no call may start for now, as during a new login. */
  get isHeld(): boolean {
    const { supervisor, failure } = this.#context;
    return supervisor?.holdsCalls === true && !failure;
  }

  /** Whether the methods that have started must get the chance to finish. Says so once. */
  takePause(): boolean {
    const { incoming } = this.#context;
    if (!incoming.needsPause) return false;
    incoming.paused();
    return true;
  }

  /** `find` fills in the arguments. It runs only if the call is admitted, and what it throws refuses the call. */
  serve(
    method: string | null,
    find: (args: unknown[], message: Inbound) => Callee,
    ended: (reply: Reply) => void,
  ): void {
    const context = this.#context;
    const { scope, metadata } = this;
    const message = new InboundMessage(context, [CALL, 0, 0, method, 0, 0, null, 0], { items: 0 }, scope);
    const call = new ServedCall(context, context.incoming.nextKey(), method, message);
    call.metadata = metadata && { ...metadata };
    // A map is never sent again, so its calls need only keys of their own.
    if (this.#call.idempotencyKey) call.idempotencyKey = randomId();
    call.reply = (_call, ...ending) => {
      this.#running.delete(call);
      this.#hasRun ||= call.started;
      ended(ending);
    };
    this.#running.add(call);
    context.incoming.serve(call, { scope, hasPath: true, find: (_method, args) => find(args, message) });
  }

  /** Once the call's own function has settled, `conclude` gives its reply. `sent` follows that. */
  replyWith(conclude: () => Reply, sent: () => void): void {
    const call = this.#call;
    const { settled } = call;
    call.settled = undefined;
    call.reply = () => {
      const [type, value] = conclude();
      settled?.(type !== RETURN, value);
      reply(call, type, value);
      sent();
    };
  }
}
