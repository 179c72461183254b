import { failureClassOf, failureNameOf, isFailure, quote } from "../../base/errors.js";
import { builtInBase, isA, isError, isObject, prototypesOf } from "../../base/kinds.js";
import { randomId } from "../../base/platform.js";
import type { ErrorPolicy } from "../../calls/policy.js";
import { valueClasses, type AnyClass, type ClassResolver } from "../../values/classes.js";
import type { ErrorLog } from "./log.js";

/** What a mistake in a program throws. */
const PROGRAMMING_ERRORS = /^(Type|Reference|Range|Syntax|Eval|URI)Error$/;

export type Masked = Error & { id: string };

interface ErrorOptions {
  readonly maskErrors?: boolean | undefined;
  readonly resolver: ClassResolver;
  readonly mapError?: unknown;
  readonly onCallError?: unknown;
}

/** Masks and logs the errors of one server, or of one connection that has options of its own. */
export class ServerErrors implements ErrorPolicy {
  readonly mask: ((error: Error) => Error) | undefined;
  readonly #options: ErrorOptions;
  readonly #log: ErrorLog;
  /** What was sent for each error, so that one which is sent again keeps its id. */
  readonly #sentAs = new WeakMap<object, Error>();

  constructor(options: ErrorOptions, log: ErrorLog) {
    this.#options = options;
    this.#log = log;
    if (options.maskErrors) this.mask = (error) => this.conceal(error, "an error in a value") ?? error;
  }

  thrown(error: unknown, mapped: unknown, thrownBy: string | undefined): [sent: unknown, errorId?: string] {
    const { mapError, onCallError } = this.#options;
    if (mapped !== undefined && mapped !== null) {
      // What `mapError` returns is never masked.
      if (this.mask && isError(mapped)) this.#sentAs.set(mapped, mapped);
      return [mapped];
    }
    const title = `${thrownBy === undefined ? "a stream" : quote(thrownBy)} threw`;
    const hasListener = thrownBy !== undefined && onCallError !== undefined;
    const masked = this.conceal(error, hasListener ? undefined : title);
    if (masked) return [masked, masked.id];
    const isMistake = thrownBy !== undefined && builtInBase(error, PROGRAMMING_ERRORS);
    if (isMistake && !hasListener && !mapError) this.#log.print(title, error);
    return [error];
  }

  /** Returns the replacement for an error that must not reach the peer. With a `title`, the error is logged with its id. */
  conceal(error: unknown, title?: string): Masked | undefined {
    if (!this.#options.maskErrors) return undefined;
    const sent = this.#sentAs.get(error as object);
    if (sent) return sent === error ? undefined : (sent as Masked);
    if (this.#isPublic(error)) return undefined;

    const id = randomId().slice(0, 16);
    const message = `Internal error ${id}`;
    // The failure of a call that the server made keeps its class, but not its message, which may name other hosts.
    const bare = isFailure(error)
      ? new (failureClassOf(error))(message, { outcome: error.outcome })
      : new Error(message);
    const masked = Object.assign(bare, { id, stack: "" });
    this.#sentAs.set(masked, masked);
    if (isObject(error)) this.#sentAs.set(error, masked);
    if (title) this.#log.print(`${title}, sent as ${id}`, error);
    return masked;
  }

  #isPublic(error: unknown): boolean {
    if (!isError(error) || isFailure(error)) return false;
    if (isA(error, "DOMException")) return error.name === "AbortError" || error.name === "TimeoutError";
    const prototypes = prototypesOf(error);
    const failureName = failureNameOf(prototypes[0]);
    if (failureName && failureName === error.name) return true;
    for (const prototype of prototypes) {
      const type = prototype.constructor as AnyClass;
      if (this.#options.resolver.getName(type) !== undefined || valueClasses.has(type)) return true;
    }
    return false;
  }
}
