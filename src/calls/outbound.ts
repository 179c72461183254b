import { RMIResourceUnavailableError } from "../base/errors.js";
import { EXPORTED, RECEIVERS_OWN, SENDERS_ROOT, entryCost } from "../link/protocol.js";
import type { ExportPlan } from "../objects/exports.js";
import { handleOf, type Handle, type Scope } from "../objects/references.js";
import type { ValueWriter } from "../values/writer.js";
import type { Answered, EntryPlan, Extension, SessionContext } from "./feature.js";

/** Stands for a number that is given out later. None is encoded in more than the nine bytes of this text. */
export const UNASSIGNED = "reserved";

/**
 * Adds the reference table to a message whose values are written, and sends it. Everything that can fail comes before
 * anything is counted, so a message that throws here leaves no trace.
 */
export function post(session: SessionContext, writer: ValueWriter, scope: Scope, answered?: Answered): void {
  if (writer.references) return postWithReferences(session, writer, writer.references, scope, answered);
  writer.append(0);
  session.link.send(writer.finish());
}

function postWithReferences(
  session: SessionContext,
  writer: ValueWriter,
  references: object[],
  scope: Scope,
  answered: Answered | undefined,
): void {
  const { tokens } = writer;
  const { exports } = session;
  const tableStart = tokens.length;
  const plan: ExportPlan = { scope, objects: undefined, known: undefined, classes: undefined, classText: 0 };
  let others: Map<Extension, EntryPlan> | undefined;

  writer.items += entryCost(EXPORTED) * references.length;
  for (let index = 0; index < references.length; index++) {
    const object = ownObject(session, writer, references[index], scope);
    if (!object) continue;
    const extension = session.extension((feature) => feature.sends?.(object));
    if (extension) {
      if (!others?.has(extension)) (others ??= new Map()).set(extension, extension.plan!(writer, scope, answered));
      others!.get(extension)!.add(object, index);
    } else {
      exports.plan(plan, object, tokens.length + 1);
      appendEntry(writer, EXPORTED, UNASSIGNED, UNASSIGNED);
    }
  }
  writer.append(tokens.length - tableStart);
  exports.checkCapacity(plan);
  others?.forEach((other) => other.check?.());
  writer.finish();

  exports.carryOut(plan, tokens);
  others?.forEach((other) => other.commit?.());
  session.link.send(writer);
}

/** The object that this side must offer for a reference. If the peer can name it already, its entry is written. */
function ownObject(session: SessionContext, writer: ValueWriter, value: object, scope: Scope): object | void {
  const handle = handleOf(value);
  if (handle && checkProxy(session, handle)) return appendEntry(writer, RECEIVERS_OWN, handle.id);
  if (scope.closed) throw new RMIResourceUnavailableError("cannot send a reference: its scope is closed");
  // A view is sent as its proxy.
  const object = handle ? handle.proxy! : value;
  return object === session.root ? appendEntry(writer, SENDERS_ROOT) : object;
}

/** Throws unless the proxy can be sent. Returns whether it goes back to its owner; any other is relayed. */
function checkProxy(session: SessionContext, handle: Handle): boolean {
  const { host } = handle.scope;
  const isOwn = host.owner === session.owner;
  if (isOwn ? handle.gone || host !== session : handle.gone && !(handle.lasting && host.owner.waitsForSessions)) {
    throw new RMIResourceUnavailableError(`cannot send a proxy: ${handle.unavailable ?? "its session is gone"}`);
  }
  if (isOwn) return true;
  if (!handle.lasting) session.dependOn(host);
  host.dependOn(session);
  return false;
}

export function appendEntry(writer: ValueWriter, ...tokens: (number | string)[]): void {
  for (const token of tokens) writer.append(token);
}
