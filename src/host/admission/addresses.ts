/** A request that has one of these has probably passed through a reverse proxy. */
export const PROXY_HEADERS = ["x-forwarded-for", "x-real-ip", "forwarded"];

/**
 * The address that the nearest proxy added to an X-Forwarded-For or a Forwarded header. Returns nothing if the text does
 * not end in an IP address.
 */
export function lastForwarded(header: string): string | undefined {
  const entry = header.slice(header.lastIndexOf(",") + 1).trim();
  const address = /(?:^|;)\s*for="?([^";]*)/i.exec(entry)?.[1] ?? entry;
  return /^\[?[\da-f]*[.:][\da-f.:]+(%\w+)?(\](:\d+)?)?$/i.test(address) ? address : undefined;
}

/** One IPv4 address, or one IPv6 /64, which is the least that a subscriber gets. Any other text is its own group. */
export function addressGroup(address: string): string {
  const text = address.trim().slice(0, 100).toLowerCase();
  const v4 = /^(?:::ffff:)?(\d+(?:\.\d+){3})(?::\d+)?$/.exec(text)?.[1];
  const bare = text.replace(/^\[|\](:\d+)?$/g, "").replace(/%.*/, "");
  if (v4 || !URL.canParse(`http://[${bare}]`)) return v4 ?? text;
  // The parser returns the shortest form, in hexadecimal throughout.
  const [head, tail = []] = new URL(`http://[${bare}]`).hostname
    .slice(1, -1)
    .split("::")
    .map((part) => (part ? part.split(":") : []));
  const groups = [...head, ...new Array<string>(8 - head.length - tail.length).fill("0"), ...tail];
  const isMapped = groups.slice(0, 6).join() === "0,0,0,0,0,ffff";
  return groups.slice(0, isMapped ? 8 : 4).join(":");
}
