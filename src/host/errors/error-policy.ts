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

/** What one server, or one connection with options of its own, hides of errors and prints of them. */
export class ServerErrors implements ErrorPolicy {
  readonly mask: ((error: Error) => Error) | undefined;
  readonly #options: ErrorOptions;
  readonly #log: ErrorLog;
  /** What is sent for an error that has been judged. One that is sent again keeps its id. */
  readonly #verdicts = new WeakMap<object, Error>();

  constructor(options: ErrorOptions, log: ErrorLog) {
    this.#options = options;
    this.#log = log;
    if (options.maskErrors) this.mask = (error) => this.conceal(error, "an error in a value") ?? error;
  }

  thrown(error: unknown, mapped: unknown, thrownBy: string | undefined): [sent: unknown, errorId?: string] {
    const { mapError, onCallError } = this.#options;
    if (mapped !== undefined && mapped !== null) {
      // The program has chosen it.
      if (this.mask && isError(mapped)) this.#verdicts.set(mapped, mapped);
      return [mapped];
    }
    const title = `${thrownBy === undefined ? "a stream" : quote(thrownBy)} threw`;
    const isHeard = thrownBy !== undefined && onCallError !== undefined;
    const masked = this.conceal(error, isHeard ? undefined : title);
    if (masked) return [masked, masked.id];
    const isMistake = thrownBy !== undefined && builtInBase(error, PROGRAMMING_ERRORS);
    if (isMistake && !isHeard && !mapError) this.#log.print(title, error);
    return [error];
  }

  /** What stands in for it, if it must not reach the peer. With a `title`, it is printed beside its id. */
  conceal(error: unknown, title?: string): Masked | undefined {
    if (!this.#options.maskErrors) return undefined;
    const verdict = this.#verdicts.get(error as object);
    if (verdict) return verdict === error ? undefined : (verdict as Masked);
    if (this.#isPublic(error)) return undefined;

    const id = randomId().slice(0, 16);
    const message = `Internal error ${id}`;
    // The failure of a call of the server's own keeps its class, but its text may name other hosts.
    const bare = isFailure(error)
      ? new (failureClassOf(error))(message, { outcome: error.outcome })
      : new Error(message);
    const masked = Object.assign(bare, { id, stack: "" });
    this.#verdicts.set(masked, masked);
    if (isObject(error)) this.#verdicts.set(error, masked);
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
