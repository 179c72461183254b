import type { Scope } from "../../objects/references.js";
import type { CallObserver, ObservedCall } from "./events.js";
import { countObjects, type ObjectStatistics } from "./objects.js";
import { observe, type Observable } from "./observers.js";
import { MethodTable, type MethodsByDirection } from "./statistics.js";
import { Trace, checkTraceLevel } from "./trace.js";

export interface Monitored extends Observable {
  readonly options: { readonly name: string; readonly collectStatistics?: boolean };
  readonly peerName: string;
}

/** The two observers that a connection's options ask for: its statistics and its trace. */
export class Monitor {
  readonly #endpoint: Monitored;
  readonly #trace: Trace;
  readonly #methods: { outgoing: MethodTable; incoming: MethodTable } | undefined;
  #stopTracing: (() => void) | undefined;

  constructor(endpoint: Monitored) {
    this.#endpoint = endpoint;
    this.#trace = new Trace(() => [endpoint.options.name, endpoint.peerName]);
    if (!endpoint.options.collectStatistics) return;
    this.#methods = { outgoing: new MethodTable(), incoming: new MethodTable() };
    observe(endpoint, { call: (call) => this.#count(call) });
  }

  get level(): number {
    return this.#trace.level;
  }

  set level(level: number) {
    this.#trace.level = checkTraceLevel(level);
    if (level > 0) this.#stopTracing = observe(this.#endpoint, this.#trace);
    else this.#stopTracing?.();
  }

  /** `scopes` are those with exports. */
  statistics(scopes: Iterable<Scope>): { methods?: MethodsByDirection; objects?: Record<string, ObjectStatistics> } {
    if (!this.#methods) return {};
    const { outgoing, incoming } = this.#methods;
    return { methods: { outgoing: outgoing.read(), incoming: incoming.read() }, objects: countObjects(scopes) };
  }

  /** A call counts as one error at most, whether it fails or any of the streams that it returned do. */
  #count({ incoming, method }: ObservedCall): CallObserver {
    const table = this.#methods![incoming ? "incoming" : "outgoing"];
    const start = performance.now();
    let hasFailed = false;
    const fail = (): void => {
      if (!hasFailed) table.countError(method);
      hasFailed = true;
    };
    return {
      ended(failed) {
        table.countCall(method, start);
        if (failed) fail();
      },
      stream: ({ isResult }) => ({ ended: (how) => isResult && how === "failed" && fail() }),
    };
  }
}
