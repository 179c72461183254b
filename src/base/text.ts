// Hermes, the engine of React Native, may lack the string methods of these names.

/** With the `u` flag, a surrogate that is half of a pair does not match. */
const LONE_SURROGATE = /[\ud800-\udfff]/u;

export function isWellFormed(text: string): boolean {
  return text.isWellFormed?.() ?? !LONE_SURROGATE.test(text);
}

export function toWellFormed(text: string): string {
  return text.split(LONE_SURROGATE).join("\ufffd");
}
