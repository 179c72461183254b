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

/** Stands for a number that is given out later. None is encoded in more bytes. */
const UNASSIGNED = Number.MAX_SAFE_INTEGER;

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
  const plan: ExportPlan = { objects: new Map(), classes: undefined, classText: 0 };
  const exported: [position: number, object: object][] = [];
  let streams = 0;
  let live: Map<object, { index: number; position: number; kind: number }> | undefined;

  references.forEach((value, index) => {
    writer.items += REFERENCE_COST;
    const handle = handleOf(value);
    if (handle?.gone) {
      throw new RMIResourceUnavailableError(`cannot send a proxy: ${handle.unavailable ?? "its session is gone"}`);
    }
    if (handle?.scope.host === context) return append(writer, RETURNED, handle.id);
    if (scope.closed) throw new RMIResourceUnavailableError("cannot send a reference: its scope is closed");

    const piped = pipelining.entryOf?.(value, context);
    if (piped) return append(writer, ...piped);
    // A view travels as its proxy.
    const object = handle ? handle.proxy!.deref()! : value;
    if (object === context.root) return append(writer, OWN_ROOT);
    const kind = isByReference(object) ? undefined : liveKindOf(object);
    if (kind === undefined) {
      exports.plan(plan, object, scope);
      exported.push([tokens.length + 1, object]);
      return append(writer, EXPORTED, UNASSIGNED, UNASSIGNED);
    }
    const earlier = (live ??= new Map()).get(object) as { index: number } | undefined;
    if (earlier) return append(writer, REPEATED, earlier.index);
    live.set(object, { index, position: tokens.length + 1, kind });
    writer.items += liveCost(kind);
    if (isStream(kind)) streams++;
    append(writer, kind, UNASSIGNED, object instanceof Blob ? object.size : 0);
  });
  writer.append(tokens.length - tableStart);
  if (live) context.channels.checkRoom(live);
  writer.finish();

  exports.describeClasses(plan);
  for (const [position, object] of exported) {
    const entry = exports.add(plan, object, scope);
    tokens[position] = entry.id;
    tokens[position + 1] = exports.classNumberOf(entry);
  }
  live?.forEach(({ position, kind }, value) => (tokens[position] = context.channels.offer(kind, value, scope)));
  context.link.send(writer);
  return streams;
}

function append(writer: ValueWriter, ...tokens: (number | string)[]): void {
  for (const token of tokens) writer.append(token);
}
