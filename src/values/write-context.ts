import type { Limits } from "../base/limits.js";
import type { ClassResolver, FetchCodec } from "./classes.js";

/** The settings of a writer, and how it recognizes what is not sent by value. */
export interface WriteContext {
  readonly sendLimits: Limits;
  readonly resolver: ClassResolver;
  readonly exposeStacks: boolean;
  /** Whether an instance of a class that is not registered is sent by reference. */
  readonly autoRemote: boolean;
  /** Whether references are allowed at all. */
  readonly byValueOnly?: boolean;
  /** Whether the object is a reference or a live value. `plain` says that its prototype is `Object.prototype`. */
  isReference(value: object, plain: boolean): boolean;
  /** The value that a function stands in for, or else the function. */
  unwrap(value: object): unknown;
  readonly fetchCodec?: FetchCodec | undefined;
  /** Whether the peer has said that it takes the Fetch types, resizable buffers, and fractions as hundredths. */
  readonly peerFetches?: boolean | undefined;
  readonly peerResizes?: boolean | undefined;
  readonly peerDecimals?: boolean | undefined;
  /** What is sent in place of an error whose class is not registered. */
  readonly maskError?: ((error: Error) => Error) | undefined;
}

export interface ReportingWriteContext extends WriteContext {
  /** Is called when a field of an error was left out. */
  report?(error: unknown): void;
}
