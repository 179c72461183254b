import { RMIError, expectOfPeer } from "../../../base/errors.js";
import { isObject } from "../../../base/kinds.js";
import { boundError } from "../../../base/limits.js";
import { appended } from "../../../base/lists.js";
import { Queue } from "../../../base/queue.js";
import { MAX_ARGUMENTS } from "../../../calls/incoming.js";
import { publicFailure } from "../../../calls/reply.js";
import type { SessionContext } from "../../../calls/feature.js";
import { Reply, type Callee, type Inbound } from "../../../calls/served-call.js";
import { FAIL, RETURN } from "../../../link/protocol.js";
import { ValueReader, type ReadContext } from "../../../values/reader.js";
import { Allowance, ITEM_BYTES } from "./allowance.js";
import { CompositeCall } from "./composite-call.js";
import { Holdings } from "./holdings.js";
import type { Paced, Pacer } from "./pacer.js";
import { notAList, passesThrough } from "./plan.js";
import { PlanReader, type Body, type Part, type Template } from "./read-plan.js";

/** The value of one slot, for one element. */
interface Cell {
  ready: boolean;
  value?: unknown;
  /** For a capture that is a namespace of the reference in `value`: the keys that lead to it. */
  keys?: readonly unknown[];
  waiting?: (() => void)[] | undefined;
}

/**
 * A capture whose path leads into a reference. The caller could not know where the reference is in a pending result, so
 * it sent the whole path. A map can only call the methods of such a capture.
 */
export class NamespacePath {
  constructor(
    readonly target: unknown,
    readonly keys: readonly unknown[],
  ) {}
}

type Done = (value: unknown) => void;

const noClasses = { getClass: () => undefined, getName: () => undefined };

/** Runs one map at its callee, in small tasks that the pacer schedules. The first failure ends the map. */
export class Replay implements Paced {
  readonly #session: SessionContext;
  readonly #pacer: Pacer;
  readonly #call: CompositeCall;
  readonly #allowance: Allowance;
  readonly #holdings: Holdings;
  readonly #tasks = new Queue<() => void>();
  #captures: Cell[] = [];
  #metadataCost = 0;
  #reply: Reply | undefined;
  #hasReplied = false;
  #ended!: () => void;

  /** It must be constructed while the MAP call is `serving`. */
  constructor(session: SessionContext, pacer: Pacer) {
    this.#session = session;
    this.#pacer = pacer;
    this.#call = new CompositeCall(session, () => this.#fail(new RMIError("the map was cancelled")));
    this.#allowance = new Allowance(session);
    this.#holdings = new Holdings(session, this.#call, this.#allowance);
  }

  /** Resolves when the reply is ready. */
  start(list: unknown, plan: unknown, captures: unknown): Promise<void> {
    const ended = new Promise<void>((resolve) => (this.#ended = resolve));
    this.#call.replyWith(
      () => this.#conclude(),
      () => this.#release(),
    );
    this.#attempt(() => {
      const body = this.#accept(plan, captures);
      this.#map(this.#holdings.keep(list, false), body, [], (result) => this.#end(new Reply(RETURN, result)));
    });
    return ended;
  }

  advance(): ReturnType<Paced["advance"]> {
    if (this.#reply || this.#tasks.length === 0 || this.#call.isCrowded) return "idle";
    const { policy, failure } = this.#session;
    if (policy.holdsCalls && !failure) return "held";
    this.#attempt(this.#tasks.shift()!);
    return policy.takePause() ? "pause" : "more";
  }

  #accept(plan: unknown, captures: unknown): Body {
    // Each capture is an entry of the reference table, and a copied one may occur only once. What a value class's `read`
    // has made of the peer's data must be neither called nor sent back.
    const references = new Set(this.#call.references);
    expectOfPeer(Array.isArray(captures) && captures.length <= this.#call.references.length, "map");
    this.#captures = Array.from(captures, (capture: unknown) => {
      expectOfPeer(!isObject(capture) || references.delete(capture) || this.#holdings.isHeld(capture), "map");
      const { target, keys } = capture instanceof NamespacePath ? capture : { target: capture, keys: undefined };
      return { ready: true, value: this.#holdings.keep(target, false), keys };
    });
    this.#metadataCost = Object.keys(this.#call.metadata ?? {}).length;
    const reader = new PlanReader(captures.length, this.#allowance);
    const body = reader.body(plan, 0);
    this.#allowance.spend(0, reader.weight);
    return body;
  }

  #map(list: unknown, body: Body, outer: readonly Cell[], done: Done): void {
    if (passesThrough(list)) return done(list);
    if (!Array.isArray(list) || this.#holdings.isOpaque(list)) throw notAList();
    if (list.length === 0) return done([]);
    this.#allowance.spend(list.length);
    const results = Array.from<unknown>({ length: list.length });
    let left = list.length;
    const startAt = (index: number): void => {
      this.#element(list[index], body, outer, (result) => {
        results[index] = result;
        if (--left === 0) done(results);
      });
      if (index + 1 < list.length) this.#add(() => startAt(index + 1));
    };
    this.#add(() => startAt(0));
  }

  #element(element: unknown, { steps, result, cost }: Body, outer: readonly Cell[], done: Done): void {
    if (passesThrough(element)) return done(element);
    this.#allowance.spend(cost);
    const cells: Cell[] = [...outer, { ready: true, value: element }];
    for (const step of steps) {
      const cell: Cell = { ready: false };
      const slot = cells.push(cell) - 1;
      const fill: Done = (value) => {
        Object.assign(cell, { ready: true, value });
        for (const goOn of cell.waiting ?? []) goOn();
        cell.waiting = undefined;
      };
      const { from } = step;
      if ("body" in step) {
        this.#when(this.#cellsOf([from], cells), () => {
          this.#allowance.spend(slot);
          this.#map(this.#valueOf(from, cells), step.body, cells.slice(0, slot), fill);
        });
      } else {
        const { method, args } = step;
        this.#when(this.#cellsOf([from, ...args.parts], cells), () => this.#serve(from, method, args, cells, fill));
      }
    }
    // This also waits for the calls whose results are unused, because their errors would otherwise be lost.
    this.#when([...cells.slice(outer.length), ...this.#cellsOf(result.parts, cells)], () => {
      const parts = result.parts.map((part) => this.#valueOf(part, cells));
      const { limits, allowRegExp, fetchCodec } = this.#session;
      done(this.#read(result, parts, { limits, allowRegExp, fetchCodec, resolver: noClasses }));
    });
  }

  #serve(from: Part, method: string | null, template: Template, cells: Cell[], done: Done): void {
    const holdings = this.#holdings;
    const find = (args: unknown[], message: Inbound): Callee => {
      this.#allowance.spend(this.#metadataCost);
      const callee = holdings.find(...this.#locate(from, cells), method);
      const parts = template.parts.map((part) => holdings.argument(this.#valueOf(part, cells), message));
      const given = this.#read(template, parts, this.#session, message);
      expectOfPeer(Array.isArray(given), "map");
      if (given.length > MAX_ARGUMENTS) throw boundError("The number of arguments", given.length, MAX_ARGUMENTS);
      for (const argument of given) args.push(argument);
      return callee;
    };
    this.#call.serve(method, find, (reply) => {
      const { type, value } = reply;
      if (this.#hasReplied && !this.#call.hasRunningCalls) this.#allowance.release();
      this.#pacer.wake(this);
      if (type !== RETURN) return this.#end(reply);
      let isKept = false;
      this.#attempt(() => {
        const copy = holdings.keep(value, true);
        isKept = true;
        done(copy);
      });
      if (!isKept) this.#session.dropUnsent(value);
    });
  }

  /** `message` belongs to the call that gets the value. It is charged for the value, as any call is. */
  #read({ tokens, weight }: Template, parts: unknown[], context: ReadContext, message?: Inbound): unknown {
    const allowance = this.#allowance;
    allowance.spend(0, weight);
    const { items } = allowance;
    const value = new ValueReader(tokens, 1, context, allowance, parts).read();
    const grown = ITEM_BYTES * (items - allowance.items);
    allowance.spend(0, grown);
    message?.charge.add(weight + grown);
    return value;
  }

  #cellsOf(parts: readonly Part[], cells: Cell[]): Cell[] {
    return parts.map(({ slot }) => (slot < 0 ? this.#captures[~slot] : cells[slot]));
  }

  #valueOf(part: Part, cells: Cell[]): unknown {
    return this.#holdings.at(...this.#locate(part, cells));
  }

  #locate(part: Part, cells: Cell[]): [start: unknown, path: readonly unknown[]] {
    const [{ value, keys }] = this.#cellsOf([part], cells);
    return [value, keys ? [...keys, ...part.path] : part.path];
  }

  #when(cells: Cell[], task: () => void): void {
    const awaited = cells.filter((cell) => !cell.ready);
    let left = awaited.length;
    if (left === 0) this.#add(task);
    const goOn = (): unknown => --left === 0 && this.#add(task);
    for (const cell of awaited) cell.waiting = appended(cell.waiting, goOn);
  }

  #add(task: () => void): void {
    this.#tasks.push(task);
    this.#pacer.wake(this);
  }

  #attempt(task: () => void): void {
    if (this.#reply) return;
    try {
      task();
    } catch (error) {
      this.#fail(error);
    }
  }

  #fail(error: unknown): void {
    this.#end(new Reply(FAIL, publicFailure(error, "not-run")));
  }

  #end(reply: Reply): void {
    this.#reply ??= reply;
    this.#ended();
  }

  #conclude(): Reply {
    let reply = this.#reply!;
    try {
      if (reply.type === RETURN) this.#holdings.handOver(reply.value);
    } catch (error) {
      reply = new Reply(FAIL, publicFailure(error, "not-run"));
    }
    // One call did not run, but others may have.
    if (reply.type !== RETURN && this.#call.mayHaveRun) reply.outcome ??= "unknown";
    return reply;
  }

  #release(): void {
    this.#hasReplied = true;
    this.#holdings.release();
    // Calls that outlast a failed map keep its plan and its values in memory.
    if (this.#call.hasRunningCalls) this.#allowance.takeOver(this.#call.weight);
    else this.#allowance.release();
  }
}
