/**
 * The method of a `Live` that resolves to its present value. By this name, code that does not import `farcall/live`
 * recognises a live value or a proxy of one.
 */
export const PRESENT_VALUE = "farcallPresentValue";

export function isLiveValue(value: unknown): boolean {
  return typeof (value as { [PRESENT_VALUE]?: unknown } | undefined)?.[PRESENT_VALUE] === "function";
}

/**
 * The property of a follower's listener that returns the value which it has now. The inspector finds it among the arguments
 * of `follow`. It is never sent, so it also tells a listener of this process from anything that a peer could pass.
 */
export const FOLLOWED_VALUE: unique symbol = Symbol.for("farcall.followedValue");
