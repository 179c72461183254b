import { RMICacheResult, RMIRedirect, RMISerialize, RMIStub, RemoteObject, Topic } from "farcall";
import { currentCall, declared, openMailbox, send } from "farcall";

@RMISerialize("runtimes.Point")
export class Point {
  constructor(readonly x: number) {}
}

@RMIStub("runtimes.Counter")
export class Counter extends RemoteObject {
  @RMICacheResult()
  first(): Promise<number> {
    return declared();
  }
  next(): Promise<number> {
    return declared();
  }
  @RMIRedirect()
  twice(): Promise<number> {
    return declared();
  }
  static async twice(counter: Counter) {
    await counter.next();
    return counter.next();
  }
}

class LocalCounter extends Counter {
  #n = 0;
  override async first() {
    return ++this.#n;
  }
  override async next() {
    return ++this.#n;
  }
}

/** Collects garbage in whichever runtime this is. A page is given its `gc` by the test. */
export const collect = (): unknown => (globalThis as any).Bun?.gc(true) ?? globalThis.gc?.();

/** For every server of `Api`. */
export const serverOptions = {
  path: "/rpc",
  httpBatch: true,
  httpJson: true,
  closeTimeout: 1000,
  async authenticate(credentials: unknown, { headers }: { headers: any }) {
    if (credentials === "wrong") throw new Error("not you");
    if (credentials === "slow") await new Promise((resolve) => setTimeout(resolve, 600_000));
    return headers.get?.("host") ?? headers.host;
  },
};

export class Api {
  #sum = 0;
  #topic = new Topic<string>();
  same(value: unknown) {
    return value;
  }
  add(amount: number) {
    return (this.#sum += amount);
  }
  bytes(length: number) {
    return new Uint8Array(length).fill(7);
  }
  identity() {
    return currentCall()!.connection.identity;
  }
  counter() {
    return new LocalCounter();
  }
  apply(callback: (value: unknown) => unknown, value: unknown) {
    return callback(value);
  }
  fail() {
    throw Object.assign(new RangeError("too far", { cause: new TypeError("why") }), { code: 7 });
  }
  wait(aborted: () => void) {
    return new Promise(() => currentCall()!.signal.addEventListener("abort", () => aborted()));
  }
  async *count(stopped: () => void) {
    try {
      for (let n = 0; ; n++) yield n;
    } finally {
      stopped();
    }
  }
  pipe(source: ReadableStream, sink: WritableStream) {
    return source.pipeTo(sink);
  }
  subscribe(listener: (text: string) => void) {
    this.#topic.subscribe(listener);
    this.#topic.publish("news");
  }
  answerMail() {
    const { connection } = currentCall()!;
    void openMailbox(connection, "in")
      .receive()
      .then((message) => send(connection, "out", [message]));
  }
  tables() {
    const { exports, imports } = currentCall()!.connection.statistics;
    return { exports, imports };
  }
  collect() {
    collect();
  }
}
