// Turns the results of reads into versions, and passes those on to the followers.
import { after, type Timer } from "../base/timers.js";
import type { Followed, Follower } from "./follower.js";
import type { LiveSettings } from "./options.js";
import { Reader, type ReadResults } from "./reader.js";
import { copyTree } from "./tree.js";
import { Version } from "./version.js";

/** Milliseconds without a change, after which the followers are asked to confirm the last pushes. */
const CONFIRM_AFTER = 1000;

export class Publisher implements Followed, ReadResults {
  readonly reader: Reader;
  readonly followers = new Set<Follower>();
  latest: Version | undefined;
  number = 0;
  /** What the last read threw, while there is no `latest`. */
  #error: unknown;
  readonly #identify: LiveSettings["identify"];
  #confirmTimer: Timer | undefined;

  constructor(settings: LiveSettings) {
    this.reader = new Reader(settings, this);
    this.#identify = settings.identify;
  }

  /** The result of the last read: its version, or its error. */
  current(): Version {
    if (!this.latest) throw this.#error;
    return this.latest;
  }

  add(follower: Follower): void {
    this.followers.add(follower);
    this.reader.start();
  }

  remove(follower: Follower): void {
    if (!this.followers.delete(follower) || this.followers.size > 0) return;
    this.reader.stop();
    clearTimeout(this.#confirmTimer);
    this.latest = this.#error = this.#confirmTimer = undefined;
  }

  succeeded(value: unknown): void {
    const tree = copyTree(value, this.latest?.tree, this.#identify);
    if (tree.root !== this.latest?.tree.root) this.#publish(new Version(this.number + 1, tree), undefined);
  }

  failed(error: unknown): void {
    this.#publish(undefined, error);
  }

  #publish(version: Version | undefined, error: unknown): void {
    this.number++;
    this.latest = version;
    this.#error = error;
    if (!this.#confirmTimer) this.#confirmLater();
    for (const follower of this.followers) follower.update();
  }

  /** While changes go on, a follower notices a lost push by the next one. */
  #confirmLater(): void {
    const { number } = this;
    this.#confirmTimer = after(CONFIRM_AFTER, () => {
      if (number !== this.number) return this.#confirmLater();
      this.#confirmTimer = undefined;
      for (const follower of this.followers) follower.confirmPushes();
    });
  }
}
