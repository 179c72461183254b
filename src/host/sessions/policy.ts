import type { AsyncContext } from "../../base/async-context.js";
import { RMILimitError, type RMIError } from "../../base/errors.js";
import type { Account } from "../../base/ledger.js";
import type { ErrorPolicy } from "../../calls/policy.js";
import type { ServedCall } from "../../calls/served-call.js";
import type { ScopeHost } from "../../objects/references.js";
import { BURST, DefaultPolicy } from "../../session/default-policy.js";
import type { Session } from "../../session/session.js";
import type { ConnectionSlice } from "../capacity/scheduler.js";
import { ClosingGuard } from "./closing-guard.js";
import { Upstreams } from "./upstreams.js";

export interface PolicyParts {
  readonly account: Account;
  readonly timeSlice: ConnectionSlice;
  readonly errors: ErrorPolicy;
  readonly asyncContext: AsyncContext | undefined;
  /** The totals of the server. */
  readonly counts: { calls: number; refusals: number };
}

/** What a server adds to the policy of a session: time slices, its ledger, the masking of errors, and logins. */
export class ServerPolicy extends DefaultPolicy {
  readonly timeSlice: ConnectionSlice;
  readonly errors: ErrorPolicy;
  readonly asyncContext: AsyncContext | undefined;
  declare protected readonly session: Session;
  readonly #counts: PolicyParts["counts"];
  /** Whether the pause is for the other connections, and not for the results of this one's methods. */
  #waitsForSlice = false;
  /** The frame for whose end the replies so far are waiting. */
  #awaitedFrame = 0;
  /** Whether the latest result of an asynchronous method took a good part of a slice to send. */
  #hasCostlyResults = false;
  /** Present while no call may start. These are the calls that were waiting for something else, and now have it. */
  #heldStarts: (() => void)[] | undefined;
  #closingGuard: ClosingGuard | undefined;
  #upstreams: Upstreams | undefined;

  constructor(session: Session, { account, timeSlice, errors, asyncContext, counts }: PolicyParts) {
    super(session, account);
    this.timeSlice = timeSlice;
    this.errors = errors;
    this.asyncContext = asyncContext;
    this.#counts = counts;
  }

  get holdsCalls(): boolean {
    return this.#heldStarts !== undefined;
  }

  /** No call starts until `release`. */
  holdCalls(): void {
    this.#heldStarts ??= [];
  }

  /** No message is delivered or sent until `release`. */
  holdEverything(): void {
    this.session.link.outputHeld = true;
  }

  /** The calls that were waiting go first, because they arrived before those that are still undelivered. */
  release(): void {
    const { link } = this.session;
    const held = this.#heldStarts;
    if (!held) return;
    this.#heldStarts = undefined;
    link.outputHeld = false;
    link.scheduleFlush();
    for (const start of held) this.timeSlice.later(() => this.resumeCall(start));
    this.timeSlice.later(() => link.resumeDelivery());
  }

  /** The program has closed the connection, so only the calls that were on their way are still served. */
  guardClosing(): void {
    this.#closingGuard ??= new ClosingGuard(this.session);
  }

  /** The connection has closed. The calls that are held must still start, to be refused and to free what they hold. */
  close(): void {
    this.#upstreams?.clear();
    this.release();
  }

  override mayDeliver(isCall: boolean): boolean {
    if (this.timeSlice.isOpen) {
      const isHeld = this.#heldStarts && (isCall || this.session.link.outputHeld);
      return !isHeld && super.mayDeliver(isCall);
    }
    if (!this.paused) {
      this.paused = this.#waitsForSlice = true;
      this.timeSlice.deliverLater(() => this.#resumeInSlice());
    }
    return false;
  }

  /** The replies to one frame leave together, but never wait for a later frame. */
  override holdsReplies(): boolean {
    if (!this.#waitsForSlice) return this.paused;
    const { delivering, midFrame } = this.session.link.receiver;
    if (midFrame && (this.#awaitedFrame ||= delivering) === delivering) return true;
    this.#awaitedFrame = 0;
    return false;
  }

  override admit(call: ServedCall): RMIError | undefined {
    const refusal = super.admit(call) ?? this.#closingGuard?.admit(call);
    if (!refusal) this.#counts.calls++;
    return refusal;
  }

  admitDecoded(call: ServedCall): RMIError | undefined {
    return this.account.refusal(call.message.unpaidWeight);
  }

  refused(error: unknown): void {
    if (error instanceof RMILimitError) this.#counts.refusals++;
  }

  override resumeCall(start: () => void): void {
    if (this.#heldStarts) this.#heldStarts.push(start);
    else start();
  }

  /** Results cannot wait for a slice. While they are costly, delivery therefore pauses after each such call. */
  override countAsyncCall(): void {
    this.burst += this.#hasCostlyResults ? BURST : 1;
  }

  override sendResult(send: () => void): void {
    this.#hasCostlyResults = this.timeSlice.spend(send);
  }

  dependOn(other: ScopeHost): void {
    const { session } = this;
    if (session.peer.keeps && !session.failure) (this.#upstreams ??= new Upstreams(session)).add(other);
  }

  protected override resume(): void {
    this.#waitsForSlice = true;
    this.timeSlice.take(() => this.#resumeInSlice());
  }

  #resumeInSlice(): void {
    this.#waitsForSlice = false;
    super.resume();
  }
}
