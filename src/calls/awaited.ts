/** Stands in a reference table for a value that its message waits for: a blob, or part of an earlier result. */
export abstract class Awaited {
  /** Once the message is ready. Throws if the value did not come. */
  abstract get(): unknown;
}
