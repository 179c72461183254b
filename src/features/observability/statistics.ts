export interface MethodStatistics {
  calls: number;
  errors: number;
  /** Milliseconds, to within a tenth. */
  latency: { p50: number; p90: number; p99: number; max: number };
}

export interface MethodsByDirection {
  outgoing: Record<string, MethodStatistics>;
  incoming: Record<string, MethodStatistics>;
}

/** Further names share one row. */
const MAX_METHODS = 512;
// Each bucket is 19% wider than the one before, from a microsecond to about an hour.
const BUCKETS_PER_DOUBLING = 4;
const BUCKETS = 128;

interface Row {
  calls: number;
  errors: number;
  max: number;
  buckets: Float64Array;
}

function percentile({ calls, buckets, max }: Row, share: number): number {
  let left = calls * share;
  const bucket = buckets.findIndex((count) => (left -= count) <= 0);
  return Math.min(max, 2 ** ((bucket + 0.5) / BUCKETS_PER_DOUBLING) / 1000);
}

/** @internal Counts the calls of one direction, in bounded memory. */
export class MethodTable {
  readonly #rows = new Map<string, Row>();

  read(): Record<string, MethodStatistics> {
    return Object.fromEntries(
      Array.from(this.#rows, ([method, row]) => {
        const [p50, p90, p99] = [0.5, 0.9, 0.99].map((share) => percentile(row, share));
        return [method, { calls: row.calls, errors: row.errors, latency: { p50, p90, p99, max: row.max } }];
      }),
    );
  }

  countCall(method: string, start: number): void {
    const latency = performance.now() - start;
    const row = this.#rowOf(method);
    row.calls++;
    row.max = Math.max(row.max, latency);
    row.buckets[Math.min(BUCKETS - 1, Math.floor(Math.log2(Math.max(1, latency * 1000)) * BUCKETS_PER_DOUBLING))]++;
  }

  countError(method: string): void {
    this.#rowOf(method).errors++;
  }

  #rowOf(method: string): Row {
    const name = this.#rows.has(method) || this.#rows.size < MAX_METHODS ? method : "(other)";
    let row = this.#rows.get(name);
    if (!row) this.#rows.set(name, (row = { calls: 0, errors: 0, max: 0, buckets: new Float64Array(BUCKETS) }));
    return row;
  }
}
