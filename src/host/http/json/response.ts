import { SOCKET } from "../../../base/ledger.js";
import { after, type Timer } from "../../../base/timers.js";
import type { ServerAccount } from "../../capacity/ledger.js";
import { CHUNK_BYTES, type ResponseStream } from "../messages.js";

/**
 * A response that is made of lines of JSON. The next line is asked for only when the client has read the last one,
 * which is charged to the ledger until then.
 */
export class JsonLines implements ResponseStream {
  readonly hasEndMark = false;
  onAbort: (() => void) | undefined;
  readonly #nextLine: () => Promise<string>;
  readonly #account: ServerAccount;
  readonly #onEnd: () => void;
  #line = new Uint8Array(0);
  #sentBytes = 0;
  #timeout = Infinity;
  #deadline: Timer | undefined;
  #isAborted = false;

  /** `nextLine` returns an empty text at the end. `onEnd` is called however the response ends. */
  constructor(first: string, nextLine: () => Promise<string>, account: ServerAccount, onEnd: () => void) {
    this.#nextLine = nextLine;
    this.#account = account;
    this.#onEnd = onEnd;
    this.#hold(first);
  }

  /** From now on, the client has that many milliseconds to read each chunk. */
  limitTime(timeout: number): void {
    this.#timeout = timeout;
    this.#restartDeadline();
  }

  async next(): Promise<Uint8Array<ArrayBuffer> | undefined> {
    if (this.#sentBytes >= this.#line.length) {
      this.#hold("");
      const line = await this.#nextLine();
      if (!this.#isAborted) this.#hold(line);
    }
    if (this.#isAborted) throw new Error("The response was cut off, because its client did not read it in time");
    this.#restartDeadline();
    if (this.#line.length > 0) return this.#line.subarray(this.#sentBytes, (this.#sentBytes += CHUNK_BYTES));
    this.#onEnd();
    return undefined;
  }

  cancel(): void {
    this.onAbort = undefined;
    this.abort();
  }

  abort(): void {
    if (this.#isAborted) return;
    this.#isAborted = true;
    this.#hold("");
    this.#restartDeadline();
    this.#onEnd();
    this.onAbort?.();
  }

  #hold(text: string): void {
    const line = new TextEncoder().encode(text);
    this.#account.charge(SOCKET, line.length - this.#line.length);
    this.#line = line;
    this.#sentBytes = 0;
  }

  #restartDeadline(): void {
    clearTimeout(this.#deadline);
    if (this.#timeout < Infinity && this.#line.length > 0) this.#deadline = after(this.#timeout, () => this.abort());
  }
}
