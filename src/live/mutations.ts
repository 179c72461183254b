// The mutations of one store, and the value that is shown while they are under way.
//
// A value that arrives during a mutation may or may not contain its change, so the optimistic update cannot be applied
// to it. Such values are held back. Only a read that starts after the call has ended is known to contain the change, and
// the update is dropped together with the result of that read.
import { currentContext, inContext } from "../base/async-context.js";
import { handled } from "../base/errors.js";
import { after, type Timer } from "../base/timers.js";
import type { Root } from "./replica.js";

/** Milliseconds for which a value is held back while a call runs. After the call, the next read ends the hold. */
const LONGEST_HOLD = 5000;

interface Mutation {
  update: ((value: unknown) => unknown) | undefined;
  /** Makes the call, and settles the caller's promise. Resolves to whether the call succeeded. */
  readonly run: () => Promise<boolean>;
  failed?: boolean;
}

export interface MutationHost {
  /** Whether the store is closed or in error, so that no fresh read can be expected. */
  isDown(): boolean;
  /** Whether the value is open and its connection is up. */
  canReread(): boolean;
  /** Resolves to whether the latest value is now from a read that started later. */
  reread(): Promise<boolean>;
  changed(): void;
}

export class Mutations {
  /** The last value that arrived. */
  latest: Root | undefined;
  /** The value to show: the last that was not held back, with the updates applied. */
  shown: Root | undefined;
  readonly #host: MutationHost;
  #base: Root | undefined;
  /** Those whose calls have started but whose updates are still shown, and those that wait. */
  #started: Mutation[] = [];
  readonly #waiting: Mutation[] = [];
  #isCalling = false;
  #rereading: Promise<boolean> | undefined;
  #holdTimer: Timer | undefined;

  constructor(host: MutationHost) {
    this.#host = host;
  }

  get pending(): boolean {
    return this.#isCalling || this.#waiting.length > 0 || (this.#started.length > 0 && !this.#host.isDown());
  }

  /** Without a root, the value is cleared. */
  receive(root: Root | undefined): void {
    this.latest = root;
    if (root && this.#base && this.#started.some(({ update }) => update)) {
      this.#holdTimer ??= after(LONGEST_HOLD, () => {
        if (this.#isCalling) this.#release();
        else this.#stopHolding();
        this.#host.changed();
      });
    } else this.#release();
  }

  add<Result>(call: () => Result, update: Mutation["update"]): Promise<Awaited<Result>> {
    const result = new Promise<Awaited<Result>>((resolve, reject) => {
      // An update that throws here fails the mutation before its call is made.
      if (this.shown && update) this.shown = [update(this.shown[0])];
      // The call may start when another has ended, but must run as the code that made it.
      const context = currentContext();
      const run = (): Promise<boolean> =>
        (async () => resolve(await inContext(context, call)))().then(
          () => true,
          (error: unknown) => (reject(error), false),
        );
      this.#waiting.push({ update: this.shown && update, run });
      this.advance();
    });
    return handled(result);
  }

  /** Takes the next step that is possible now. The host calls this whenever it may have become able to read, or unable. */
  advance(): void {
    const host = this.#host;
    if (host.isDown()) this.#stopHolding();
    if (this.#started.length > 0 && !host.canReread()) {
      // No read will come soon to undo these.
      const failed = this.#started.filter((mutation) => mutation.failed && mutation.update);
      for (const mutation of failed) mutation.update = undefined;
      if (failed.length > 0) this.#applyUpdates();
    }
    if (!this.#isCalling) {
      if (this.#started.length > 0 && !host.isDown()) this.#confirm();
      else if (this.#waiting.length > 0) void this.#callNext();
    }
    host.changed();
  }

  async #callNext(): Promise<void> {
    const mutation = this.#waiting.shift()!;
    this.#started.push(mutation);
    this.#isCalling = true;
    // A read that is under way has started too early for this call.
    this.#rereading = undefined;
    mutation.failed = !(await mutation.run());
    this.#isCalling = false;
    this.advance();
  }

  #confirm(): void {
    if (this.#rereading || !this.#host.canReread()) return;
    const rereading = (this.#rereading = this.#host.reread());
    void rereading.then((isFresh) => {
      if (rereading !== this.#rereading) return;
      this.#rereading = undefined;
      if (isFresh) {
        this.#started = [];
        this.#release();
      }
      this.advance();
    });
  }

  #stopHolding(): void {
    clearTimeout(this.#holdTimer);
    this.#holdTimer = undefined;
  }

  #release(): void {
    this.#stopHolding();
    this.#base = this.latest;
    this.#applyUpdates();
  }

  #applyUpdates(): void {
    this.shown = this.#base;
    if (this.#started.length + this.#waiting.length === 0) return;
    for (const { update } of [...this.#started, ...this.#waiting]) {
      try {
        if (this.shown && update) this.shown = [update(this.shown[0])];
      } catch {
        // The update no longer fits the value, for example because its row is gone. The call's outcome decides.
      }
    }
  }
}
