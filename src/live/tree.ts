// The owner's private copy of a value. `read` may change its objects in place, so each result is compared with a copy,
// never with the result before it. A copy never changes, and shares its unchanged nodes with the one before.
import { containerKind, decodeSealed, type ContainerKind } from "../addons.js";
import { isObject, isPlain } from "../base/kinds.js";
import { KiB, defaultLimits } from "../base/limits.js";
import { preEncode, type PreEncoded } from "../common.js";
import { assemble, partsOf } from "./parts.js";

export type Parts = readonly unknown[];

/** An object of a value. Its parts are primitives and other nodes. */
export class Node {
  /** For a row of a list: what `identify` returned. */
  id: unknown;
  /** Computed when a difference needs it. */
  hash: string | undefined;
  /** The last copy that uses it. Two objects of one value must not become one node, or a Set would lose a member. */
  owner = 0;
  /** Scratch space for a difference: its index in the list that is being matched. */
  position = 0;
  /** Whether its object has occurred more than once in a value. */
  isShared = false;

  constructor(
    /** A leaf has none. It is replaced whole when it changes, and its only part is a date's time or its encoding. */
    readonly kind: ContainerKind | undefined,
    readonly parts: Parts,
  ) {}
}

export interface Tree {
  /** A list whose only part is the value. */
  readonly root: Node;
  /** About the memory that it takes, in bytes. */
  readonly weight: number;
  /** Its encoding has at least this many items, and at least this many bytes. */
  readonly leastItems: number;
  readonly leastBytes: number;
}

export type Identify = (row: never) => unknown;

const NODE_BYTES = 120;
const PART_BYTES = 8;
/** An object with more parts is a dictionary. */
const MANY_PARTS = 64;
const NO_PARTS: Parts = [];
/** Leaves are encoded one by one, so each repeats what it shares with others. Past this many bytes, that is checked. */
const UNCHECKED_LEAF_BYTES = 256 * KiB;

/** Thrown to encode the value whole: because it has a cycle, or for the error that says which part cannot be sent. */
const INDIVISIBLE = new Error("the value can only be copied whole");

let copies = 0;

export function isSameLeaf([a]: Parts, [b]: Parts): boolean {
  if (!isObject(a) || !isObject(b)) return Object.is(a, b);
  const [first, second] = [(a as PreEncoded).bytes, (b as PreEncoded).bytes];
  if (first.length !== second.length) return false;
  for (let index = 0; index < first.length; index++) if (first[index] !== second[index]) return false;
  return true;
}

function isSameList(a: Parts, b: Parts): boolean {
  if (a.length !== b.length) return false;
  for (let index = 0; index < a.length; index++) if (!Object.is(a[index], b[index])) return false;
  return true;
}

/** The key of an object's or a Map's entry, or the id of a row. */
function keyAt(parts: Parts, index: number, keyed: boolean): unknown {
  return keyed ? parts[index - 1] : (parts[index] as Node | null | undefined)?.id;
}

function indexByKey(parts: Parts, keyed: boolean): Map<unknown, number> {
  const stride = keyed ? 2 : 1;
  const indexes = new Map<unknown, number>();
  for (let index = parts.length - 1; index >= 0; index -= stride) indexes.set(keyAt(parts, index, keyed), index);
  return indexes;
}

/** The names of fields are stored once for all the rows, but the keys of a Map or a dictionary are not. */
function weighKeys(parts: Parts): number {
  let weight = 0;
  for (let index = 0; index < parts.length; index += 2) {
    const key = parts[index];
    if (typeof key === "string") weight += 2 * key.length;
  }
  return weight;
}

class Copier {
  weight = 0;
  items = 0;
  characters = 0;
  readonly #number = ++copies;
  /**
   * An object that occurs several times becomes one node. Unchanged nodes that were not shared before are left out, which
   * saves most of the time. Each of those is used once at most, so the copy cannot outgrow the value and the last copy.
   */
  readonly #nodes = new Map<object, Node>();
  #leafBytes = 0;
  #wholeBytes: number | undefined;

  constructor(
    readonly whole: unknown,
    readonly identify: Identify | undefined,
  ) {}

  /** `earlier` is the part of the last copy that it probably equals. */
  part(value: unknown, earlier: unknown, depth: number): unknown {
    if (typeof value === "object" && value !== null) return this.#object(value, earlier, depth);
    if (typeof value === "function" || typeof value === "symbol") throw INDIVISIBLE;
    if (typeof value === "string") this.characters += value.length;
    this.items++;
    return value;
  }

  leaf(encoded: PreEncoded, earlier: unknown): Node {
    this.weight += NODE_BYTES + 2 * encoded.bytes.length;
    return this.node(undefined, [encoded], earlier);
  }

  node(kind: ContainerKind | undefined, parts: Parts, earlier: unknown): Node {
    const isFree = earlier instanceof Node && earlier.kind === kind && earlier.owner !== this.#number;
    const isSame = isFree && (parts === earlier.parts || (kind ? isSameList : isSameLeaf)(earlier.parts, parts));
    // A list that was built by pushing has spare capacity, which its copy does not.
    const node = isSame ? earlier : new Node(kind, parts.slice());
    node.owner = this.#number;
    this.weight += NODE_BYTES + PART_BYTES * parts.length;
    if (kind === "Map" || (typeof kind === "object" && parts.length > MANY_PARTS)) this.weight += weighKeys(parts);
    this.items++;
    return node;
  }

  #object(value: object, earlier: unknown, depth: number): Node {
    let node = this.#nodes.get(value);
    if (node) return ((node.isShared = true), node);
    // Every cycle ends here.
    if (depth > defaultLimits.maxDepth) throw INDIVISIBLE;
    if (Object.getPrototypeOf(value) === Date.prototype) return this.node(undefined, [+value], earlier);
    const kind = containerKind(value);
    if (kind) {
      const earlierParts = earlier instanceof Node && earlier.kind === kind ? earlier.parts : NO_PARTS;
      const parts =
        typeof kind === "object"
          ? this.#copyFields(value as Record<string, unknown>, kind, earlierParts, depth)
          : this.#copyParts(partsOf(value, kind), 0, kind === "Map", earlierParts, depth);
      node = this.node(kind, parts, earlier);
    } else node = this.leaf(this.#encode(value), earlier);
    if (node !== earlier || node.isShared) this.#nodes.set(value, node);
    return node;
  }

  /** Most rows are unchanged. For those this returns the earlier parts, and allocates nothing. */
  #copyFields(record: Record<string, unknown>, kind: object, earlier: Parts, depth: number): Parts {
    let index = 0;
    let isSame = true;
    let changed: unknown[] | undefined;
    for (const key in record) {
      if (!(isSame = key === earlier[index])) break;
      const part = this.part(record[key], earlier[index + 1], depth + 1);
      if (!Object.is(part, earlier[index + 1])) (changed ??= earlier.slice())[index + 1] = part;
      index += 2;
    }
    const known = changed ?? earlier;
    if (isSame) return index === known.length ? known : known.slice(0, index);
    const parts = partsOf(record, kind);
    for (let done = 0; done < index; done++) parts[done] = known[done];
    return this.#copyParts(parts, index, true, earlier, depth);
  }

  /** Replaces the objects among the parts by their nodes, from `start` on. */
  #copyParts(parts: unknown[], start: number, keyed: boolean, earlier: Parts, depth: number): Parts {
    let indexes: Map<unknown, number> | undefined;
    let shift = 0;
    /** Whether the last row came right after the same row as before. The next one is then looked for there first. */
    let isInOrder = true;
    for (let index = start; index < parts.length; index++) {
      const part = parts[index];
      const isKey = keyed && index % 2 === 0;
      if (typeof part !== "object" || part === null || isKey) {
        if (!isKey || typeof part !== "string") parts[index] = this.part(part, earlier[index + shift], depth + 1);
        continue;
      }
      const key = keyed ? parts[index - 1] : this.#idOf(part);
      if (key !== undefined && earlier.length > 0 && !(isInOrder && key === keyAt(earlier, index + shift, keyed))) {
        const found: number = (indexes ??= indexByKey(earlier, keyed)).get(key) ?? index + shift;
        isInOrder = found === index + shift;
        shift = found - index;
      }
      const node = (parts[index] = this.#object(part, earlier[index + shift], depth + 1));
      if (!keyed) node.id = key;
    }
    return parts;
  }

  /** Ids only guide the comparison. Duplicate or missing ones can make a difference larger, but never wrong. */
  #idOf(row: object): unknown {
    const id = this.identify ? this.identify(row as never) : (row as { id?: unknown }).id;
    if (typeof id !== "object" || id === null) return id ?? undefined;
    try {
      // An id such as a database's ObjectId is a new object in each read, so its text is compared.
      return isPlain(id) ? undefined : (id as { toString(): string }).toString();
    } catch {
      return undefined;
    }
  }

  #encode(leaf: object): PreEncoded {
    let encoded: PreEncoded;
    try {
      encoded = preEncode(leaf);
    } catch {
      throw INDIVISIBLE;
    }
    if ((this.#leafBytes += encoded.bytes.length) > UNCHECKED_LEAF_BYTES) {
      if (this.#leafBytes > 4 * (this.#wholeBytes ??= preEncode(this.whole).bytes.length)) throw INDIVISIBLE;
    }
    return encoded;
  }
}

/** Copies a value. If it equals the earlier copy, the result has the same root. Throws if it cannot be sent by value. */
export function copyTree(value: unknown, earlier: Tree | undefined, identify: Identify | undefined): Tree {
  const earlierPart = earlier?.root.parts[0];
  let copier = new Copier(value, identify);
  let part: unknown;
  try {
    part = copier.part(value, earlierPart, 1);
  } catch (error) {
    if (error !== INDIVISIBLE) throw error;
    copier = new Copier(value, identify);
    part = copier.leaf(preEncode(value), earlierPart);
  }
  const root = copier.node("Array", [part], earlier?.root);
  const { weight, items, characters } = copier;
  return { root, weight: weight + 2 * characters, leastItems: items, leastBytes: items + characters };
}

/** The value that a part stands for, to be sent. With the same `built`, a node becomes the same object each time. */
export function valueOf(part: unknown, built = new Map<Node, unknown>()): unknown {
  if (!(part instanceof Node)) return part;
  if (built.has(part)) return built.get(part);
  const { kind, parts } = part;
  let value: unknown;
  if (kind) {
    const values = parts.map((inner) => valueOf(inner, built));
    value = assemble(values, kind);
  } else value = isObject(parts[0]) ? decodeSealed(parts[0] as PreEncoded) : new Date(parts[0] as number);
  built.set(part, value);
  return value;
}
