// Decides what is sent of an error.
// An error must arrive even if it carries a socket or a callback. A field is therefore sent only if all that can be
// reached from it is sent by value. Sending a part of it could reveal, say, the password of a database client.
import { RMITransferError, failureNameOf, messageOf, quote } from "../base/errors.js";
import { prototypesOf } from "../base/kinds.js";
import { soon } from "../base/timers.js";
import { builtInError, type AnyClass } from "./classes.js";
import type { ReportingWriteContext } from "./write-context.js";

/** The most field names that are reported for one session. A peer can choose the names in an error that is relayed. */
const MAX_REPORTED = 16;

const reportedKeys = new WeakMap<ReportingWriteContext, Set<string>>();

/** Returns the names of the nearest class that every peer knows, and of the nearest subclass of it that has a name. */
export function classNamesOf(
  error: Error,
  nameOf: (type: AnyClass) => string | undefined,
): [base: string, registered: string | undefined] {
  let registered: string | undefined;
  for (const prototype of prototypesOf(error)) {
    const type = prototype.constructor as AnyClass;
    const name = failureNameOf(prototype) ?? type.name;
    if (builtInError(name)) return [name, registered];
    registered ??= nameOf(type);
  }
  return ["Error", registered];
}

/** Returns the fields that arrive as enumerable properties, and those that arrive as hidden ones. */
export function fieldNamesOf(error: Error, exposeStacks: boolean): [visible: string[], hidden: string[]] {
  const visible = Object.keys(error).filter((key) => key !== "stack");
  // The receiver takes an empty message to mean that the error has none of its own, unless it is also a field.
  const standard = error.message === "" ? ["cause", "errors", "message"] : ["cause", "errors"];
  const hidden = standard.filter((key) => Object.hasOwn(error, key) && !visible.includes(key));
  if (exposeStacks && error.stack) hidden.push("stack");
  return [visible, hidden];
}

/** Tells the sender's own side that a field was left out, once for each name. `path` leads from the field to the cause. */
export function reportOmission(context: ReportingWriteContext, key: string, path: string, cause: unknown): void {
  const reported = reportedKeys.get(context) ?? new Set();
  const name = quote(key);
  if (reported.size >= MAX_REPORTED || reported.has(name)) return;
  reportedKeys.set(context, reported.add(name));
  const message = `An error was sent without its field ${name}, because of ${path}: ${messageOf(cause)}`;
  soon(() => context.report?.(new RMITransferError(message, { outcome: "ran" })));
}

/** Remembers which objects in the errors of one message can be sent, so that each is read once, however many fields share it. */
export class FieldCheck {
  /** For each object that was visited, the objects that contain it. */
  readonly #containers = new Map<unknown, unknown[]>();
  readonly #failures = new Map<unknown, unknown>();
  #current: unknown;

  /** Throws if the object cannot be sent. `write` tries that, and visits the objects inside it. */
  visit(object: object, write: () => void): void {
    const failures = this.#failures;
    if (failures.has(object)) throw failures.get(object);
    const container = this.#current;
    if (this.#containers.get(object)?.push(container)) return;
    this.#containers.set(object, [container]);
    this.#current = object;
    try {
      write();
    } catch (failure) {
      // An object that has passed already fails too if it leads back to this one.
      const affected = new Set<unknown>([object]);
      for (const each of affected) {
        if (!each || failures.has(each)) continue;
        failures.set(each, failure);
        for (const outer of this.#containers.get(each)!) affected.add(outer);
      }
      throw failure;
    } finally {
      this.#current = container;
    }
  }
}
