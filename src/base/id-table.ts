/** Slots are never given back, so a table that was once large keeps at most 256 kB. */
const MAX_SLOTS = 32_768;

/**
 * Entries by ids that count up, most of which are soon removed. A Map will not do: each table that it outgrows points
 * to the next, so once one is old, V8 promotes everything that passes through, results and all.
 */
export class IdTable<T extends { readonly id: number }> {
  size = 0;
  /** A recent entry sits at its id modulo the length. */
  #slots: (T | undefined)[] = [undefined, undefined];
  /** Those that a later one has pushed out. */
  #older: Map<unknown, T> | undefined;

  get(id: unknown): T | undefined {
    const entry = typeof id === "number" ? this.#slots[id & (this.#slots.length - 1)] : undefined;
    return entry?.id === id ? entry : this.#older?.get(id);
  }

  /** Its id must not be there yet. */
  add(entry: T): void {
    const slots = this.#slots;
    if (2 * ++this.size > slots.length && slots.length < MAX_SLOTS) {
      this.#slots = new Array<T | undefined>(2 * slots.length);
      for (const moved of slots) if (moved) this.#place(moved);
    }
    this.#place(entry);
  }

  delete(id: number): boolean {
    const slot = id & (this.#slots.length - 1);
    if (this.#slots[slot]?.id === id) this.#slots[slot] = undefined;
    else if (!this.#older?.delete(id)) return false;
    this.size--;
    return true;
  }

  /** A snapshot, oldest first. */
  values(): T[] {
    const recent = this.#slots.filter((entry) => entry !== undefined);
    return [...(this.#older?.values() ?? []), ...recent].sort((a, b) => a.id - b.id);
  }

  #place(entry: T): void {
    const slot = entry.id & (this.#slots.length - 1);
    const occupant = this.#slots[slot];
    if (occupant) (this.#older ??= new Map()).set(occupant.id, occupant);
    this.#slots[slot] = entry;
  }
}
