import { rejectionOf } from "../../calls/caller-stack.js";
import type { Feature } from "../../calls/feature.js";
import type { Serve, ServedCall } from "../../calls/served-call.js";
import { CANCEL, RETURN, nameOf } from "../../link/protocol.js";
import type { Call, CallResult, Scope, Send } from "../../objects/references.js";
import type { Token } from "../../values/tokens.js";
import { countObjects, type ObjectStatistics } from "./objects.js";
import { MethodTable, type MethodsByDirection } from "./statistics.js";
import {
  TRACE_CALLS,
  TRACE_EVENTS,
  TRACE_MESSAGES,
  TRACE_VALUES,
  checkTraceLevel,
  preview,
  printTrace,
} from "./trace.js";

/** Ties the end of a call to its start, across all connections of the process. */
let lastTraced = 0;

/** From CANCEL on. */
const MESSAGE_NAMES =
  "cancel forget release describe scope item part end credit stop ready closing drained revoke collect".split(" ");

type CallSettled = (failed: boolean, value: unknown) => void;

/** The statistics and the trace of one connection. Its stages come first in both chains, and change nothing. */
export class Monitor implements Feature {
  readonly name = "monitor";
  readonly rank = -30;
  #level = 0;
  readonly #methods: { outgoing: MethodTable; incoming: MethodTable } | undefined;
  readonly #names: () => [self: string, peer: string];

  constructor(collectStatistics: boolean | undefined, names: () => [self: string, peer: string]) {
    if (collectStatistics) this.#methods = { outgoing: new MethodTable(), incoming: new MethodTable() };
    this.#names = names;
  }

  get level(): number {
    return this.#level;
  }

  set level(level: number) {
    this.#level = checkTraceLevel(level);
  }

  /** `scopes` are those with exports. */
  statistics(scopes: Iterable<Scope>): { methods?: MethodsByDirection; objects?: Record<string, ObjectStatistics> } {
    if (!this.#methods) return {};
    const { outgoing, incoming } = this.#methods;
    return { methods: { outgoing: outgoing.read(), incoming: incoming.read() }, objects: countObjects(scopes) };
  }

  send(call: Call, next: Send): CallResult {
    const settled = this.#callStarted(false, nameOf(call.method), call.args, call.options.oneWay ?? false);
    const result = next(call);
    if (!result) settled?.(false, undefined);
    if (!result || !settled) return result;
    const observed: Promise<unknown> = result.then(
      (value) => (settled(false, value), value),
      (error: unknown) => (settled(true, error), rejectionOf(observed, error)),
    );
    return observed;
  }

  serve(call: ServedCall, next: Serve): unknown {
    const settled = this.#callStarted(true, call.name, call.args, call.id === 0);
    if (settled) {
      call.aroundReply((reply, send) => {
        settled(reply.type !== RETURN, reply.thrown ?? reply.value);
        send();
      });
    }
    return next(call);
  }

  #callStarted(incoming: boolean, method: string, args: unknown[], oneWay: boolean): CallSettled | undefined {
    const table = this.#methods?.[incoming ? "incoming" : "outgoing"];
    const traced = this.#level >= TRACE_CALLS ? this.#traceCall(incoming, method, args, oneWay) : undefined;
    if (!table) return traced;
    const start = performance.now();
    return (failed, value) => {
      table.record(method, start, failed ? 1 : 0);
      traced?.(failed, value);
    };
  }

  message(tokens: Token[]): void {
    if (this.#level < TRACE_MESSAGES) return;
    this.#print(`<- ${MESSAGE_NAMES[(tokens[0] as number) - CANCEL]} ${preview(tokens.slice(1))}`);
  }

  event(text: string): void {
    if (this.#level >= TRACE_EVENTS) this.#print(text);
  }

  error(error: unknown): void {
    if (this.#level >= TRACE_EVENTS) this.#print(`error: ${preview(error)}`);
  }

  #traceCall(incoming: boolean, method: string, args: unknown[], oneWay: boolean): CallSettled | undefined {
    const [there, back] = incoming ? ["<-", "->"] : ["->", "<-"];
    const withValues = this.#level >= TRACE_VALUES;
    const name = `#${++lastTraced} ${method}`;
    const shown = withValues ? preview(args, -1).slice(1, -1) : args.length ? "…" : "";
    this.#print(`${there} ${name}(${shown})${oneWay ? " one-way" : ""}`);
    if (oneWay) return undefined;
    return (failed, value) => {
      if (this.#level < TRACE_CALLS) return;
      this.#print(`${back} ${name} ${failed ? "threw" : "returned"}${withValues ? ` ${preview(value)}` : ""}`);
    };
  }

  #print(text: string): void {
    const [self, peer] = this.#names();
    printTrace(`[${self || "self"} | ${peer || "peer"}] ${text}`);
  }
}
