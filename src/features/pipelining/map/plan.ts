// What a map's function did, as it travels; docs/internals/protocol.md describes it. Each value that the function can use has a
// slot: those of the enclosing functions, then the element, then the result of each step. Slot -1 is the first capture.
import { RMICallForbiddenError } from "../../../base/errors.js";

/** A slot, and the keys into its value. */
export type WirePart = [slot: number, ...path: string[]];
/** An encoded value, and what its references stand for. */
export type WireTemplate = [bytes: Uint8Array, ...parts: WirePart[]];
export type WireStep = [target: WirePart, method: string | null, args: WireTemplate] | [list: WirePart, body: WireBody];
export type WireBody = [steps: WireStep[], result: WireTemplate];

/** Whether it is mapped to itself, be it a list or an element. */
export function passesThrough(value: unknown): value is null | undefined {
  return value === null || value === undefined;
}

export function notAList(): RMICallForbiddenError {
  return new RMICallForbiddenError("mapRemote needs an array, null or undefined");
}
