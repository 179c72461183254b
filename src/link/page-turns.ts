// Stands in for turns.ts in pages, where a second frame costs about as much as the overlap gains.
export class Turns {
  batchSize(): number {
    return Infinity;
  }
}
