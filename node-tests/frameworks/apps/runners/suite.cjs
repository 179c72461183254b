// The same tests for Jest, which requires, and for Vitest, which imports. Each runs with real timers and with fake ones.
module.exports = function describeFarcall({ describe, it, expect, beforeEach, afterEach, clock }, modules) {
  const { RMIError, RMITimeoutError, RemoteObject, Topic, connect, defineValueClass, withOptions } = modules.farcall;
  const { memoryTransportPair, pipeline } = modules.farcall;
  const { RMIServer } = modules.server;
  const { connectForTest } = modules.testing;

  class Counter extends RemoteObject {
    #count = 0;
    next() {
      return ++this.#count;
    }
  }

  class Point {
    constructor(x) {
      this.x = x;
    }
  }
  defineValueClass(Point, "Point", { write: ({ x }) => x, read: (x) => new Point(x) });

  const news = new Topic();
  const api = {
    echo: (value) => value,
    counter: () => new Counter(),
    apply: (callback, value) => callback(value),
    fail() {
      throw Object.assign(new RangeError("too far"), { by: 3 });
    },
    async *count(to) {
      for (let number = 1; number <= to; number++) yield number;
    },
    nested: () => ({ later: Promise.resolve(7) }),
    untilAborted: (signal) => new Promise((resolve) => signal.addEventListener("abort", () => resolve("aborted"))),
    never: () => new Promise(() => {}),
    watch: (listener) => news.subscribe(listener),
  };
  const quiet = { onCallError() {} };

  const ways = {
    async connectForTest() {
      return connectForTest({ root: api, ...quiet });
    },
    async "a real socket"() {
      const server = await new RMIServer({ root: api, ...quiet }).start();
      const connection = await connect(server.url);
      return { root: connection.root, close: () => (connection.abort(), server.closeWait()) };
    },
    async memoryTransportPair() {
      const [near, far] = memoryTransportPair();
      const [connection] = await Promise.all([connect(near), connect(far, { root: api })]);
      return { root: connection.root, close: () => connection.abort() };
    },
  };

  for (const timers of ["real", "fake"]) {
    describe(`with ${timers} timers`, () => {
      let test;
      if (timers === "fake") beforeEach(() => void clock.useFakeTimers());
      afterEach(async () => {
        await test?.close();
        clock.useRealTimers();
      });

      for (const [way, open] of Object.entries(ways)) {
        describe(`over ${way}`, () => {
          beforeEach(async () => void (test = await open()));

          it("sends values that the runner finds equal", async () => {
            const values = [
              { text: "é".repeat(100), list: [1, 2n, null, undefined], at: new Date(5) },
              [new Map([[1, new Set([2])]]), /a/g, new Point(1), new URL("https://example.com/")],
              [new Uint8Array([1, 2]), new Float64Array([0.5]), new Uint8Array([3]).buffer],
            ];
            for (const value of values) expect(await test.root.echo(value)).toStrictEqual(value);
          });

          it("sends a large message, and a burst of calls", async () => {
            const bytes = await test.root.echo(new Uint8Array(300_000).fill(7));
            expect([bytes instanceof Uint8Array, bytes.length, bytes.at(-1)]).toEqual([true, 300_000, 7]);
            const numbers = Array.from({ length: 2000 }, (_, index) => index);
            expect(await Promise.all(numbers.map((number) => test.root.echo(number)))).toEqual(numbers);
          });

          it("passes objects and mock functions by reference", async () => {
            const counter = await test.root.counter();
            expect([await counter.next(), await pipeline(test.root).counter().next()]).toEqual([1, 1]);
            const double = clock.fn((number) => 2 * number);
            expect(await test.root.apply(double, 4)).toBe(8);
            expect(double).toHaveBeenCalledWith(4);
          });

          it("rejects with errors that the matchers know", async () => {
            await expect(test.root.fail()).rejects.toThrow(RangeError);
            await expect(test.root.fail()).rejects.toMatchObject({ message: "too far", by: 3 });
            await expect(test.root.echo(new (class Unknown {})())).rejects.toBeInstanceOf(RMIError);
          });

          it("sends streams, promises and signals", async () => {
            const numbers = [];
            for await (const number of await test.root.count(3)) numbers.push(number);
            expect([numbers, await (await test.root.nested()).later]).toEqual([[1, 2, 3], 7]);
            const controller = new AbortController();
            const waiting = test.root.untilAborted(controller.signal);
            await test.root.echo();
            controller.abort();
            expect(await waiting).toBe("aborted");
          });

          it("hears a topic", async () => {
            const heard = new Promise((resolve) => test.root.watch(resolve).then(() => news.publish(new Date(1))));
            expect(await heard).toEqual(new Date(1));
          });
        });
      }

      describe("connectForTest", () => {
        beforeEach(async () => {
          const authenticate = (token) => token === "good" && "ada";
          test = await connectForTest({ profile: "public", authenticate, root: api }, { auth: "good" });
        });

        it("cuts and restarts", async () => {
          const counter = await test.root.counter();
          await test.cut();
          expect(await counter.next()).toBe(1);
          await test.restart();
          await expect(counter.next()).rejects.toBeInstanceOf(RMIError);
          expect(await test.root.echo(1)).toBe(1);
        });

        if (timers === "real") return;

        it("times a call out by the fake clock", async () => {
          const call = withOptions(test.root, { timeout: 60_000 }).never();
          clock.advanceTimersByTime(60_000);
          await expect(call).rejects.toBeInstanceOf(RMITimeoutError);
        });

        it("stays connected through a day at once, and through running all timers", async () => {
          const counter = await test.root.counter();
          clock.advanceTimersByTime(86_400_000);
          clock.runAllTimers();
          expect([test.connection.state, await counter.next()]).toEqual(["open", 1]);
        });

        it("logs in again when the clock leaps past reauthenticateAfter", async () => {
          let logins = 0;
          const options = { authenticate: () => ++logins, reauthenticateAfter: 60_000, root: { logins: () => logins } };
          const { root, close } = await connectForTest(options);
          clock.advanceTimersByTime(75_000);
          expect(await root.logins()).toBe(2);
          await close();
        });
      });
    });
  }
};
