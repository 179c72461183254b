import { once } from "node:events";
import { connect, createServer, type AddressInfo, type Socket } from "node:net";
import { afterTest } from "./clean-up.js";

/** A TCP relay on loopback that can cut, mute, delay and throttle. Its fields may be changed at any time. */
export class Relay {
  /** Drops everything, on every socket, without closing any. */
  muted = false;
  /** Resets new sockets at once. */
  refusing = false;
  /** Milliseconds each way. */
  delay = 0;
  /** Each way. */
  bytesPerSecond = Infinity;
  /** Asked for each new socket: the bytes, both ways together, after which it is cut. */
  cutAfter: () => number = () => Infinity;
  accepted = 0;
  cuts = 0;
  /** The bytes lost while muted. */
  dropped = 0;
  readonly #pairs = new Set<{ near: Socket; far: Socket; left: number; orphaned: boolean }>();
  readonly #server = createServer({ noDelay: true }, (near) => this.#accept(near));

  constructor(public targetPort: number) {}

  /** A relay that closes after the test. */
  static async to(targetPort: number) {
    const relay = await new Relay(targetPort).start();
    afterTest(() => relay.close());
    return relay;
  }

  get url() {
    return `ws://127.0.0.1:${(this.#server.address() as AddressInfo).port}`;
  }

  /** The sockets to the target that are open. */
  get open() {
    return this.#pairs.size;
  }

  async start() {
    await once(this.#server.listen(0, "127.0.0.1"), "listening");
    return this;
  }

  cut() {
    for (const { near, far } of this.#pairs) this.#cut(near, far);
  }

  /** Cuts the client's side only, so that the socket still looks open to the server. */
  cutClientSide() {
    for (const pair of this.#pairs) {
      pair.orphaned = true;
      pair.near.destroy();
    }
  }

  close() {
    this.cut();
    this.#server.close();
  }

  #cut(near: Socket, far: Socket) {
    this.cuts++;
    near.destroy();
    far.destroy();
  }

  #accept(near: Socket) {
    near.on("error", () => {});
    this.accepted++;
    if (this.refusing) return void near.resetAndDestroy();
    const far = connect({ port: this.targetPort, host: "127.0.0.1", noDelay: true }).on("error", () => {});
    const pair = { near, far, left: this.cutAfter(), orphaned: false };
    this.#pairs.add(pair);
    far.on("close", () => this.#pairs.delete(pair));

    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      // Each step waits for the one before, so a change of the delay cannot reorder bytes.
      let queue = Promise.resolve();
      let busyUntil = 0;
      const schedule = (at: number, step: () => void) => {
        queue = queue.then(async () => {
          const wait = at + this.delay - performance.now();
          if (wait > 0) await new Promise((resolve) => setTimeout(resolve, wait));
          step();
        });
      };
      const forward = (bytes: Buffer) => {
        if (this.muted) return void (this.dropped += bytes.length);
        if (pair.left <= 0 || to.destroyed) return;
        const passed = bytes.subarray(0, Math.min(bytes.length, pair.left));
        if ((pair.left -= passed.length) <= 0) to.write(passed, () => this.#cut(near, far));
        else to.write(passed);
      };
      from.on("data", (chunk) => {
        const step = Math.ceil(Math.min(chunk.length, this.bytesPerSecond / 50));
        for (let start = 0; start < chunk.length; start += step) {
          const bytes = chunk.subarray(start, start + step);
          busyUntil = Math.max(busyUntil, performance.now()) + (1000 * bytes.length) / this.bytesPerSecond;
          schedule(busyUntil, () => forward(bytes));
        }
        if (this.bytesPerSecond === Infinity) return;
        from.pause();
        schedule(busyUntil - this.delay, () => from.resume());
      });
      from.on("close", () => schedule(performance.now(), () => pair.orphaned || to.destroySoon()));
    }
  }
}
