import { isSameList } from "../base/lists.js";
import { OBJECT, code } from "./tokens.js";

export interface Shape {
  readonly keys: string[];
  /** The token that starts an object with these keys. */
  readonly code: number;
  /** An older shape with the same first key. */
  readonly older: Shape | undefined;
  /** The shape that came after it last time. */
  next: Shape | undefined;
}

/** Older shapes are sent again, so that the search takes constant time even if all objects differ. */
const SHAPES_SEARCHED = 8;

/** The key lists that one message has sent. */
export class Shapes {
  /** The newest shape for each first key. It is created for the second shape, because many messages have only one. */
  #newest: Map<string | undefined, Shape> | undefined;
  #last: Shape | undefined;
  #count = 0;

  /** Rows repeat their shapes in the same order, and checking a guess allocates nothing. */
  predict(record: object): Shape | undefined {
    const shape = this.#last?.next;
    if (!shape) return undefined;
    const { keys } = shape;
    let count = 0;
    for (const key in record) if (key !== keys[count++]) return undefined;
    return count === keys.length ? (this.#last = shape) : undefined;
  }

  find(keys: string[]): Shape | undefined {
    const last = this.#last;
    if (!last) return undefined;
    let shape = (this.#newest ??= new Map([[last.keys[0], last]])).get(keys[0]);
    for (let left = SHAPES_SEARCHED; shape && left > 0; shape = shape.older, left--) {
      if (isSameList(shape.keys, keys)) return this.#follow(shape);
    }
    return undefined;
  }

  /** Call this right after `find` has returned nothing for these keys. */
  add(keys: string[]): void {
    const shape = { keys, code: code(OBJECT, this.#count++), older: this.#newest?.get(keys[0]), next: undefined };
    this.#newest?.set(keys[0], shape);
    this.#follow(shape);
  }

  #follow(shape: Shape): Shape {
    if (this.#last) this.#last.next = shape;
    return (this.#last = shape);
  }
}
