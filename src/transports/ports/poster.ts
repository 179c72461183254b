import { isBytes } from "../../base/kinds.js";
import { copyBytes } from "../../base/platform.js";
import { soon } from "../../base/timers.js";
import { isMovable } from "../../values/transfer.js";

export interface PostTarget {
  postMessage(message: unknown, transfer?: unknown[]): void;
}

/**
 * Posts bytes to a port, and moves their buffers where both ends can take that. Electron's ports cannot: a buffer in
 * their transfer list may crash the process, and one that a page moves to them is lost. So nothing is moved until the
 * peer's first message has come, and an end that cannot take it leaves a spare byte in that message's buffer.
 */
export class Poster {
  /** For a failure that comes after `send` or `move` has returned. */
  onError: ((error: unknown) => void) | undefined;
  readonly #port: PostTarget;
  readonly #takesLists: boolean;
  #moves = false;
  #isFirst = true;
  /** The program's own bytes, and all that was sent after them. */
  #waiting: [bytes: Uint8Array, isLent: boolean][] = [];

  constructor(port: PostTarget, takesLists: boolean) {
    this.#port = port;
    this.#takesLists = takesLists;
  }

  receivedFirst(data: unknown): void {
    this.#moves = this.#takesLists && isBytes(data) && data.length === data.buffer.byteLength;
  }

  /** The bytes are a copy that nobody else has. */
  send(bytes: Uint8Array): void {
    if (this.#waiting.length > 0) this.#waiting.push([bytes, false]);
    else this.#post(this.#isFirst && !this.#takesLists ? withSpareByte(bytes) : bytes);
    this.#isFirst = false;
  }

  /** The bytes are posted in a microtask, because their sender may still need to count them, or decide to keep them. */
  move(bytes: Uint8Array): boolean {
    if (!isMovable(bytes)) return false;
    if (this.#waiting.push([bytes, true]) === 1) soon(() => this.flush());
    return true;
  }

  flush(): void {
    try {
      for (const [bytes, isLent] of this.#waiting.splice(0)) {
        this.#post(isLent && !isMovable(bytes) ? copyBytes(bytes) : bytes, isLent);
      }
    } catch (error) {
      this.onError?.(error);
    }
  }

  #post(bytes: Uint8Array, isLent?: boolean): void {
    if (this.#moves) {
      try {
        return this.#port.postMessage(bytes, [bytes.buffer]);
      } catch {
        // workerd refuses all lists. Elsewhere it is this one buffer that cannot move, such as WebAssembly's memory.
        if (!isLent) this.#moves = false;
      }
    }
    this.#port.postMessage(bytes);
  }
}

function withSpareByte(bytes: Uint8Array): Uint8Array {
  const view = new Uint8Array(new ArrayBuffer(bytes.length + 1), 0, bytes.length);
  view.set(bytes);
  return view;
}
