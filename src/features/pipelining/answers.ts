import { expectOfPeer } from "../../base/errors.js";
import { IdTable } from "../../base/id-table.js";
import { TABLES } from "../../base/ledger.js";
import { limitError } from "../../base/limits.js";
import { appendEntry } from "../../calls/outbound.js";
import { pendingBehind } from "../../objects/pending-result.js";
import { NotYet, type EntryPlan, type EntryReader, type Extension, type SessionContext } from "../../calls/feature.js";
import type { Inbound, ServedCall, Target } from "../../calls/served-call.js";
import { PIPED } from "../../link/protocol.js";
import type { Call, Scope } from "../../objects/references.js";
import { isCount, type Token } from "../../values/tokens.js";
import type { ValueWriter } from "../../values/writer.js";
import { Answer, type Copies } from "./answer.js";
import type { StepResult } from "./step.js";

/** The memory of a kept result, without its value. */
const ANSWER_BYTES = 200;

/** The results that a session keeps until their caller says FORGET, and the pending results that it sends. */
export class Answers implements Extension {
  readonly #session: SessionContext;
  readonly #kept = new IdTable<Answer>();

  constructor(session: SessionContext) {
    this.#session = session;
  }

  /** The caller has asked for this call's result to be kept. */
  callArrived(call: ServedCall): void {
    const { id, message } = call;
    if (id === 0) return;
    // An honest caller forgets each result as its call ends, so it never has more of them than pending calls.
    const { maxPendingCalls } = this.#session.limits;
    const { size } = this.#kept;
    if (size >= maxPendingCalls) throw limitError("maxPendingCalls", size + 1, maxPendingCalls);
    const answer = new Answer(this.#session, id, message.scope);
    this.#kept.add(answer);
    this.#session.account.charge(TABLES, ANSWER_BYTES);
    call.aroundReply((reply, send) => {
      send();
      answer.settle(reply);
    });
  }

  resolve(target: number | string): Target {
    return this.#get(-(target as number));
  }

  /** Takes a FORGET. */
  receive([, id]: Token[]): void {
    this.#forget(this.#get(id));
  }

  plan(writer: ValueWriter, { host }: Scope): EntryPlan {
    return {
      add(value) {
        const pending = pendingBehind(value) as StepResult;
        const { step, path } = pending;
        if (step.id && step.scope!.host === host) return appendEntry(writer, PIPED, step.id, path.length, ...path);
        throw Object.assign(new NotYet("a pending result can only be an argument; await it first"), {
          defer: (call: Call) => pending.defer(call),
        });
      },
    };
  }

  accept(message: Inbound): EntryReader {
    const copies: Copies = { items: this.#session.limits.maxItems, weight: 0 };
    return (_kind, next) => {
      const answer = this.#get(next());
      const keys = next();
      expectOfPeer(isCount(keys), "reference table");
      const path: Token[] = [];
      while (path.length < keys) path.push(next());
      answer.prepare(message);
      return message.placeholder(() => {
        const { weight } = copies;
        const copy = this.copyPart(answer, path, copies, message);
        if (copies.weight > weight) message.charge.add(copies.weight - weight);
        return copy;
      });
    };
  }

  sessionEnded(): void {
    for (const answer of this.#kept.values()) this.#forget(answer);
  }

  protected copyPart(answer: Answer, path: readonly unknown[], copies: Copies, _message: Inbound): unknown {
    return answer.copyAt(path, copies);
  }

  #get(id: unknown): Answer {
    const answer = this.#kept.get(id);
    expectOfPeer(answer, "pipelined call");
    return answer;
  }

  #forget(answer: Answer): void {
    this.#kept.delete(answer.id);
    this.#session.account.charge(TABLES, -ANSWER_BYTES);
    answer.letGo();
  }
}
