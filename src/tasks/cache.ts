import { createHash } from "node:crypto";
import { decodeValue, preEncode } from "../messaging/pre-encode.js";
import { digest } from "./digest.js";
import type { Site } from "./environment.js";
import type { Task } from "./task.js";

/** Where runners share entries. It never rejects: a store that fails has nothing, and keeps nothing. */
export interface SharedStore {
  get(key: string): Promise<Uint8Array | undefined>;
  put(key: string, entry: Uint8Array): Promise<void>;
}

/** A task's result. With `bytes`, which are there unless it holds references, more copies can be made. */
export interface Product {
  readonly value: unknown;
  readonly bytes?: Uint8Array;
}

/** An input that its caller can no longer change, so that its key stays true while it waits. */
export interface KeyedInput {
  readonly input: unknown;
  readonly key: string;
}

// An entry is this byte, a checksum and the encoded result; see docs/reference/tasks.md.
const ENTRY_VERSION = 1;
const HEADER_BYTES = 33;
/** What an entry takes in memory beyond its bytes. */
const ENTRY_OVERHEAD = 512;

/** The key is covered too, so that an entry under the wrong key counts as damaged. */
function header(key: string, bytes: Uint8Array): Buffer {
  return Buffer.concat([Uint8Array.of(ENTRY_VERSION), createHash("sha256").update(key).update(bytes).digest()]);
}

function copyOf(value: unknown): Product | undefined {
  try {
    return read(preEncode(value).bytes);
  } catch {
    return undefined;
  }
}

function read(bytes: Uint8Array | undefined): Product | undefined {
  try {
    return bytes && { value: decodeValue(bytes), bytes };
  } catch {
    return undefined;
  }
}

/** Nothing for a run that is not cached: the task is not cacheable, or the input holds a reference or a cycle. */
export function keyInput(task: Task, input: unknown): KeyedInput | undefined {
  const copy = task.configuration.cacheable ? copyOf(input) : undefined;
  try {
    return copy && { input: copy.value, key: `${task.id}.${digest(copy.value)}` };
  } catch {
    return undefined;
  }
}

/** Keeps results encoded, so that each receiver gets a copy of its own. */
export class ResultCache {
  readonly #maxBytes: number;
  readonly #shared: (() => Promise<SharedStore>) | undefined;
  /** The least recently used first. */
  readonly #entries = new Map<string, Uint8Array>();
  #bytes = 0;

  constructor(maxBytes: number, shared: (() => Promise<SharedStore>) | undefined) {
    this.#maxBytes = maxBytes;
    this.#shared = shared;
  }

  /** A result from any of these environments. */
  async find(inputKey: string, sites: readonly Site[]): Promise<Product | undefined> {
    const keys = new Set(sites.map((site) => `${inputKey}.${site.id}`));
    for (const key of keys) {
      const product = this.#revive(key, this.#entries.get(key));
      if (product) return product;
    }
    for (const key of keys) {
      const entry = this.#shared && (await (await this.#shared()).get(key));
      if (!entry) continue;
      // A copy, because the entry may be a view of a whole network buffer.
      const bytes = new Uint8Array(entry.subarray(HEADER_BYTES));
      const product = header(key, bytes).equals(entry.subarray(0, HEADER_BYTES)) && this.#revive(key, bytes);
      if (product) return product;
    }
    return undefined;
  }

  /** Gives a copy, so that the first receiver gets just what later ones do, and the task keeps no hold on it. */
  keep(inputKey: string, site: Site, value: unknown): Product {
    const copy = copyOf(value);
    if (copy?.bytes) this.#remember(`${inputKey}.${site.id}`, copy.bytes);
    return copy ?? { value };
  }

  /** Keeps a result here, and for other runners too. */
  async save(inputKey: string, site: Site, value: unknown): Promise<Product> {
    const product = this.keep(inputKey, site, value);
    if (!product.bytes || !this.#shared) return product;
    const key = `${inputKey}.${site.id}`;
    await (await this.#shared()).put(key, Buffer.concat([header(key, product.bytes), product.bytes]));
    return product;
  }

  #revive(key: string, bytes: Uint8Array | undefined): Product | undefined {
    const product = read(bytes);
    if (product) this.#remember(key, bytes!);
    return product;
  }

  #remember(key: string, bytes: Uint8Array): void {
    this.#forget(key);
    if (bytes.length + ENTRY_OVERHEAD > this.#maxBytes) return;
    this.#entries.set(key, bytes);
    this.#bytes += bytes.length + ENTRY_OVERHEAD;
    if (this.#bytes <= this.#maxBytes) return;
    // Many at a time: each walk of a Map first steps over the entries that were deleted from its front.
    for (const oldest of this.#entries.keys()) {
      if (this.#bytes <= 0.9 * this.#maxBytes || oldest === key) break;
      this.#forget(oldest);
    }
  }

  #forget(key: string): void {
    const bytes = this.#entries.get(key);
    if (bytes) this.#bytes -= bytes.length + ENTRY_OVERHEAD;
    this.#entries.delete(key);
  }
}
