import { RMIResourceUnavailableError } from "../base/errors.js";
import { EXPORTED, RECEIVERS_OWN, SENDERS_ROOT, entryCost } from "../link/protocol.js";
import type { ExportPlan } from "../objects/exports.js";
import { handleOf, type Handle, type Scope } from "../objects/references.js";
import type { ValueWriter } from "../values/writer.js";
import type { CallContext } from "./context.js";
import { roomForValue } from "./routes.js";
import type { Answered, EntryPlan, RoomName } from "./seams.js";

/** Stands for a number that is given out later. None is encoded in more than the nine bytes of this text. */
export const UNASSIGNED = "reserved";

/**
 * Adds the reference table to a message whose values are written, and sends it. Everything that can fail comes before
 * anything is counted, so a message that throws here leaves no trace.
 */
export function post(context: CallContext, writer: ValueWriter, scope: Scope, answered?: Answered): void {
  if (writer.references) return postWithReferences(context, writer, writer.references, scope, answered);
  writer.append(0);
  context.link.send(writer.finish());
}

function postWithReferences(
  context: CallContext,
  writer: ValueWriter,
  references: object[],
  scope: Scope,
  answered: Answered | undefined,
): void {
  const { tokens } = writer;
  const { exports } = context;
  const tableStart = tokens.length;
  const plan: ExportPlan = { scope, objects: undefined, known: undefined, classes: undefined, classText: 0 };
  let others: Map<RoomName, EntryPlan> | undefined;

  writer.items += entryCost(EXPORTED) * references.length;
  for (let index = 0; index < references.length; index++) {
    const object = ownObject(context, writer, references[index], scope);
    if (!object) continue;
    const room = roomForValue(object);
    if (room) {
      if (!others?.has(room)) (others ??= new Map()).set(room, context.room(room).plan(writer, scope, answered));
      others!.get(room)!.add(object, index);
    } else {
      exports.plan(plan, object, tokens.length + 1);
      appendEntry(writer, EXPORTED, UNASSIGNED, UNASSIGNED);
    }
  }
  writer.append(tokens.length - tableStart);
  exports.checkRoom(plan);
  others?.forEach((other) => other.check?.());
  writer.finish();

  exports.carryOut(plan, tokens);
  others?.forEach((other) => other.commit?.());
  context.link.send(writer);
}

/** The object that this side must offer for a reference. If the peer can name it already, its entry is written. */
function ownObject(context: CallContext, writer: ValueWriter, value: object, scope: Scope): object | void {
  const handle = handleOf(value);
  if (handle && checkProxy(context, handle)) return appendEntry(writer, RECEIVERS_OWN, handle.id);
  if (scope.closed) throw new RMIResourceUnavailableError("cannot send a reference: its scope is closed");
  // A view travels as its proxy.
  const object = handle ? handle.proxy! : value;
  return object === context.root ? appendEntry(writer, SENDERS_ROOT) : object;
}

/** Throws unless the proxy can be sent. Returns whether it goes back to its owner; any other is relayed. */
function checkProxy(context: CallContext, handle: Handle): boolean {
  const host = handle.scope.host as CallContext;
  const isOwn = host.location === context.location;
  if (isOwn ? handle.gone || host !== context : handle.gone && !(handle.lasting && host.owner.holder)) {
    throw new RMIResourceUnavailableError(`cannot send a proxy: ${handle.unavailable ?? "its session is gone"}`);
  }
  if (isOwn) return true;
  if (!handle.lasting) context.supervisor?.reliesOn(host);
  host.supervisor?.reliesOn(context);
  return false;
}

export function appendEntry(writer: ValueWriter, ...tokens: (number | string)[]): void {
  for (const token of tokens) writer.append(token);
}
