import { expectOfPeer, guarded } from "../errors.js";
import { MAX_CLASSES, MAX_CLASS_TEXT, boundError, limitError, type Limits } from "../limits.js";
import { IdTable } from "../link/id-table.js";
import type { Link } from "../link/link.js";
import { DESCRIBE } from "../link/protocol.js";
import { TokenWriter } from "../values/token-writer.js";
import { isCount, weigh } from "../values/tokens.js";
import { collectRelayed } from "./collector.js";
import { describe, type Description } from "./description.js";
import { handleOf } from "./handle.js";
import { onUnreferenced } from "./remote-object.js";
import type { Scope } from "./scope.js";

export interface Export {
  readonly id: number;
  readonly object: object;
  readonly scope: Scope;
  readonly description: Description | undefined;
  /** How often it was sent, less what the peer has given back. A release that crosses a re-send leaves this above 0. */
  count: number;
  /** One for the peer until `count` is 0, and one for each call that is running. */
  users: number;
}

export interface ExportHost {
  readonly link: Link;
  readonly limits: Limits;
  report(error: unknown): void;
}

/** For objects with the hook: how many sessions and scopes hold each, in the whole process. */
const holders = new WeakMap<object, number>();

export function addHolder(object: object): void {
  // A proxy may inherit the hook from its stub class, but only the owner can tell that the last peer has let go.
  if (onUnreferenced in object && !handleOf(object)) holders.set(object, (holders.get(object) ?? 0) + 1);
}

export function removeHolder(object: object, host: ExportHost): void {
  const count = holders.get(object);
  if (!count) return;
  holders.set(object, count - 1);
  if (count > 1) return;
  guarded(
    () => (object as { [onUnreferenced](): unknown })[onUnreferenced](),
    (error) => host.report(error),
  );
}

/** For the references in a result that is never sent. As nobody will release them, it is as if that were done. */
export function abandon(objects: readonly object[] | undefined, host: ExportHost): void {
  for (const object of objects ?? []) addHolder(object);
  for (const object of objects ?? []) removeHolder(object, host);
}

/** The objects that one message will export. Planning can fail and changes nothing; `ExportTable.add` cannot fail. */
export interface ExportPlan {
  objects: Map<object, Description | undefined>;
  classes: Map<string, TokenWriter> | undefined;
  classText: number;
}

/** This side's objects that the peer holds. Ids count up from 1, and are never reused. */
export class ExportTable {
  lastId = 0;
  readonly #host: ExportHost;
  #byId: IdTable<Export> | undefined;
  /** The classes described so far count up from 1; 0 stands for a function. */
  #classNumbers: Map<string, number> | undefined;
  #classText = 0;

  constructor(host: ExportHost) {
    this.#host = host;
  }

  get size(): number {
    return this.#byId?.size ?? 0;
  }

  get(id: unknown): Export | undefined {
    return this.#byId?.get(id);
  }

  plan(plan: ExportPlan, object: object, scope: Scope): void {
    if (scope.exported?.has(object) || plan.objects.has(object)) return;
    const { limits } = this.#host;
    const description = describe(object);
    const size = this.size + plan.objects.set(object, description).size;
    if (size > limits.maxReferences) throw limitError("maxReferences", size, limits.maxReferences);
    if (!description || this.#classNumbers?.has(description.key) || plan.classes?.has(description.key)) return;

    const message = new TokenWriter([DESCRIBE, ...description.tokens], limits).finish();
    const classes = (this.#classNumbers?.size ?? 0) + (plan.classes ??= new Map()).set(description.key, message).size;
    checkClassBounds(classes, this.#classText + (plan.classText += weigh(message.tokens)));
  }

  /** Sends the descriptions that the plan needs. */
  describeClasses(plan: ExportPlan): void {
    this.#classText += plan.classText;
    plan.classes?.forEach((message, key) => {
      (this.#classNumbers ??= new Map()).set(key, this.#classNumbers.size + 1);
      this.#host.link.send(message);
    });
  }

  classNumberOf({ description }: Export): number {
    return description ? this.#classNumbers!.get(description.key)! : 0;
  }

  /** Counts one more sending of a planned object. */
  add(plan: ExportPlan, object: object, scope: Scope): Export {
    let entry = scope.exported?.get(object);
    if (!entry) {
      entry = { id: ++this.lastId, object, scope, description: plan.objects.get(object), count: 0, users: 1 };
      (scope.exported ??= new Map()).set(object, entry);
      (this.#byId ??= new IdTable()).add(entry);
      addHolder(object);
    }
    entry.count++;
    return entry;
  }

  release(id: unknown, count: unknown): void {
    expectOfPeer(isCount(id) && id <= this.lastId && isCount(count), "release");
    // It is gone already if its scope has closed.
    const entry = this.get(id);
    if (entry && (entry.count -= count) <= 0) this.#remove(entry);
  }

  /** Ends one use of an export. */
  unuse(entry: Export): void {
    if (--entry.users > 0) return;
    if (handleOf(entry.object)) collectRelayed();
    else removeHolder(entry.object, this.#host);
  }

  removeAllIn(scope: Scope): void {
    for (const entry of scope.exported?.values() ?? []) this.#remove(entry);
  }

  #remove(entry: Export): void {
    this.#byId!.delete(entry.id);
    entry.scope.exported!.delete(entry.object);
    this.unuse(entry);
  }
}

export function checkClassBounds(classes: number, text: number): void {
  if (classes > MAX_CLASSES) throw boundError("The number of classes described", classes, MAX_CLASSES);
  if (text > MAX_CLASS_TEXT) throw boundError("The size of the classes described", text, MAX_CLASS_TEXT);
}
