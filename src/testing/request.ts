/**
 * What the hooks get in place of an upgrade request. The same options may be meant for Node or for Fetch, so
 * it answers to both: `headers.cookie` and `headers.get("cookie")`.
 */
export interface TestRequest {
  readonly method: "GET";
  readonly url: string;
  readonly headers: Readonly<Record<string, string | undefined>> & {
    get(name: string): string | null;
    has(name: string): boolean;
  };
  readonly socket: { readonly remoteAddress: string };
}

/** @internal */
export function testRequest(given: Record<string, string> = {}, path = "/"): TestRequest {
  const entries = Object.entries(given).map(([name, value]) => [name.toLowerCase(), value] as const);
  const values = new Map([["host", "localhost"], ...entries]);
  const headers = Object.defineProperties(Object.fromEntries(values), {
    get: { value: (name: string) => values.get(name.toLowerCase()) ?? null },
    has: { value: (name: string) => values.has(name.toLowerCase()) },
  }) as TestRequest["headers"];
  return { method: "GET", url: `http://localhost${path}`, headers, socket: { remoteAddress: "127.0.0.1" } };
}
