import type { MemoryAccount } from "../addons.js";
import { preEncode, type PreEncoded } from "../common.js";
import { difference } from "./difference.js";
import { REPLACE, type Change } from "./protocol.js";
import { valueOf, type Tree } from "./tree.js";

export interface EncodedChange {
  readonly encoded: PreEncoded;
  /** What to send. A change with an error in it is not pre-encoded, so that each connection can mask the error. */
  readonly message: unknown;
}

/** A change of this size is sent without asking whether the whole value would be smaller. */
const SMALL_CHANGE = 64;
/** The shares of a version add up to at least its weight, and to at most this many times that. */
const MAX_OVERCHARGE = 1.5;

function encode(change: Change): EncodedChange {
  let hasError = false;
  const encoded = preEncode(change, { maskError: (error) => ((hasError = true), error) });
  return { encoded, message: hasError ? change : encoded };
}

/** One state of a live value. It stays in memory while a follower has it, and those followers share the charge for it. */
export class Version {
  /** By the version that they start from. Each is computed and encoded once for all its followers. */
  readonly #changes = new WeakMap<Version, EncodedChange>();
  #whole: EncodedChange | undefined;
  readonly #payers = new Set<MemoryAccount>();
  #share = 0;

  constructor(
    readonly number: number,
    readonly tree: Tree,
  ) {}

  /** A new copy, which is only fit to be sent. */
  get value(): unknown {
    return valueOf(this.tree.root.parts[0]);
  }

  /** About what one more follower would be charged. */
  get nextShare(): number {
    return this.tree.weight / (this.#payers.size + 1);
  }

  /** Without an earlier version, the whole value. */
  changeFrom(earlier: Version | undefined): EncodedChange {
    if (!earlier) return (this.#whole ??= encode([0, this.number, REPLACE, this.value]));
    let change = this.#changes.get(earlier);
    if (change) return change;
    change = encode([earlier.number, this.number - earlier.number, ...difference(earlier.tree.root, this.tree.root)]);
    const { bytes, items } = change.encoded;
    if (bytes.length > SMALL_CHANGE + this.tree.leastBytes || items > SMALL_CHANGE + this.tree.leastItems) {
      const whole = this.changeFrom(undefined);
      if (whole.encoded.bytes.length < bytes.length || whole.encoded.items < items) change = whole;
    }
    this.#changes.set(earlier, change);
    return change;
  }

  addPayer(account: MemoryAccount): void {
    this.#payers.add(account);
    account.charge(this.#share);
    this.#rebalance();
  }

  removePayer(account: MemoryAccount): void {
    this.#payers.delete(account);
    account.charge(-this.#share);
    this.#rebalance();
  }

  /** The shares are corrected only when their sum leaves its range, so a follower costs constant time on average. */
  #rebalance(): void {
    const { weight } = this.tree;
    const { size } = this.#payers;
    const total = size * this.#share;
    if (size === 0 || (total >= weight && total <= MAX_OVERCHARGE * weight + size)) return;
    const share = Math.ceil((((1 + MAX_OVERCHARGE) / 2) * weight) / size);
    for (const account of this.#payers) account.charge(share - this.#share);
    this.#share = share;
  }
}
