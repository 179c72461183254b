// The wire format of what a map's function did; docs/internals/protocol.md describes it. Each value that the function
// can use has a numbered slot: first those of the enclosing functions, then the element, then the result of each step.
// Captured values have negative slots, starting at -1.
import { RMICallForbiddenError } from "../../../base/errors.js";

/** A slot, and the keys into its value. */
export type WirePart = [slot: number, ...path: string[]];
/** An encoded value, and what its references stand for. */
export type WireTemplate = [bytes: Uint8Array, ...parts: WirePart[]];
export type WireStep = [target: WirePart, method: string | null, args: WireTemplate] | [list: WirePart, body: WireBody];
export type WireBody = [steps: WireStep[], result: WireTemplate];

/** A list or an element that is null or undefined is mapped to itself. */
export function passesThrough(value: unknown): value is null | undefined {
  return value === null || value === undefined;
}

export function notAList(): RMICallForbiddenError {
  return new RMICallForbiddenError("mapRemote needs an array, null or undefined");
}
