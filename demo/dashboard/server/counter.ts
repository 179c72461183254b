import { Topic, currentCall } from "farcall";
import { Counter, type Count } from "../shared/counter.js";
import { nameOf } from "./names.js";

export class SharedCounter extends Counter {
  readonly #changes = new Topic<Count>();
  #count: Count = { value: 0 };

  override async add(step: 1 | -1): Promise<void> {
    const caller = currentCall()?.connection;
    this.#count = { value: this.#count.value + step, by: caller && nameOf(caller) };
    this.#changes.publish(this.#count);
  }

  override async follow(listener: (count: Count) => void): Promise<void> {
    this.#changes.subscribe(listener);
    listener(this.#count);
  }
}
