/** Roughly the bytes that a message's tokens take as CBOR, before compression. */
export function messageSize(tokens: readonly unknown[]): number {
  let bytes = 1;
  for (const token of tokens) {
    if (typeof token === "number") bytes += Number.isInteger(token) ? headerSize(Math.abs(token)) : 9;
    else if (typeof token === "string" || token instanceof Uint8Array) bytes += headerSize(token.length) + token.length;
    else bytes += typeof token === "bigint" ? 9 : 1;
  }
  return bytes;
}

function headerSize(count: number): number {
  return count < 24 ? 1 : count < 2 ** 8 ? 2 : count < 2 ** 16 ? 3 : count < 2 ** 32 ? 5 : 9;
}
