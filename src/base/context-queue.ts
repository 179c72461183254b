/**
 * Runs tasks in the context in which it was constructed. A promise's callback runs in the async context in which it was
 * added, and in workerd within that request, whoever resolves the promise. That holds in every runtime.
 */
export class ContextQueue {
  readonly #tasks: (() => void)[] = [];
  #wake!: () => void;

  constructor() {
    this.#wait();
  }

  get isEmpty(): boolean {
    return this.#tasks.length === 0;
  }

  /** The tasks run in order, in a later microtask. */
  run(task: () => void): void {
    this.#tasks.push(task);
    this.#wake();
  }

  #wait(): void {
    void new Promise<void>((resolve) => (this.#wake = resolve)).then(() => {
      this.#wait();
      for (const task of this.#tasks.splice(0)) task();
    });
  }
}
