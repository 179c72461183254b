/**
 * The method of a `Live` that resolves to its present value. By this name, code that does not import `farcall/live`
 * recognises a live value or a proxy of one.
 */
export const PRESENT_VALUE = "farcallPresentValue";
