import { RMIResourceUnavailableError } from "../errors.js";
import { EXPORTED, OWN_ROOT, REPEATED, RETURNED } from "../link/protocol.js";
import type { ExportPlan } from "../objects/exports.js";
import { handleOf } from "../objects/handle.js";
import { isByReference } from "../objects/remote-object.js";
import type { Scope } from "../objects/scope.js";
import type { ValueWriter } from "../values/writer.js";
import type { CallContext } from "./context.js";
import { REFERENCE_COST, isStream, liveCost, liveKindOf } from "./live-kinds.js";
import { pipelining } from "./pipe.js";

/** Stands for a number that is given out later. None is encoded in more than the nine bytes of this text. */
const UNASSIGNED = "reserved";

/**
 * Adds the reference table to a message whose values are written, and sends it. Everything that can fail comes before
 * anything is counted, so a message that throws here leaves no trace. Returns how many streams and blobs it opens.
 */
export function post(context: CallContext, writer: ValueWriter, scope: Scope): number {
  if (writer.references) return postWithReferences(context, writer, writer.references, scope);
  writer.append(0);
  context.link.send(writer.finish());
  return 0;
}

function postWithReferences(context: CallContext, writer: ValueWriter, references: object[], scope: Scope): number {
  const { tokens } = writer;
  const { exports } = context;
  const tableStart = tokens.length;
  const plan: ExportPlan = { scope, objects: undefined, known: undefined, classes: undefined, classText: 0 };
  let streams = 0;
  let live: Map<object, { index: number; position: number; kind: number }> | undefined;

  writer.items += REFERENCE_COST * references.length;
  for (let index = 0; index < references.length; index++) {
    const object = ownObject(context, writer, references[index], scope);
    if (!object) continue;
    const position = tokens.length + 1;
    const kind = isByReference(object) ? undefined : liveKindOf(object);
    if (kind === undefined) {
      exports.plan(plan, object, position);
      append(writer, EXPORTED, UNASSIGNED, UNASSIGNED);
    } else if (live?.has(object)) append(writer, REPEATED, live.get(object)!.index);
    else {
      (live ??= new Map()).set(object, { index, position, kind });
      writer.items += liveCost(kind);
      if (isStream(kind)) streams++;
      append(writer, kind, UNASSIGNED, object instanceof Blob ? object.size : 0);
    }
  }
  writer.append(tokens.length - tableStart);
  exports.checkRoom(plan);
  if (live) context.channels.checkRoom(live);
  writer.finish();

  exports.carryOut(plan, tokens);
  live?.forEach(({ position, kind }, value) => (tokens[position] = context.channels.offer(kind, value, scope)));
  context.link.send(writer);
  return streams;
}

/** The object that this side must offer for a reference. If the peer can name it already, its entry is written. */
function ownObject(context: CallContext, writer: ValueWriter, value: object, scope: Scope): object | void {
  const handle = handleOf(value);
  if (handle?.gone) {
    throw new RMIResourceUnavailableError(`cannot send a proxy: ${handle.unavailable ?? "its session is gone"}`);
  }
  if (handle?.scope.host === context) return append(writer, RETURNED, handle.id);
  if (scope.closed) throw new RMIResourceUnavailableError("cannot send a reference: its scope is closed");
  const piped = pipelining.entryOf?.(value, context);
  if (piped) return append(writer, ...piped);
  // A view travels as its proxy.
  const object = handle ? handle.proxy! : value;
  return object === context.root ? append(writer, OWN_ROOT) : object;
}

function append(writer: ValueWriter, ...tokens: (number | string)[]): void {
  for (const token of tokens) writer.append(token);
}
