/** The codes with which sockets, DNS, the `fetch` of Node and Bun, and farcall itself report an unreachable service. */
const NETWORK_CODE =
  /^(ECONN(REFUSED|RESET|ABORTED)|E(HOST|NET)(UNREACH|DOWN)|ETIMEDOUT|EPIPE|EADDRNOTAVAIL|ENOTFOUND|EAI_AGAIN|UND_ERR_(SOCKET|\w+_TIMEOUT)|Connection(Refused|Closed)|RMI_IO_FAILURE)$/;

/** Drivers and `fetch` wrap the socket's error, sometimes more than once. */
const MAX_WRAPPERS = 4;

/** Whether the error, or one that it wraps, is a failure of the network. The outermost string `code` decides. */
export function isNetworkError(error: unknown, depth = 0): boolean {
  const { code, syscall, cause, errors } = Object(error) as Record<string, unknown>;
  // A missing Unix socket has the code of a missing file.
  if (typeof code === "string") return NETWORK_CODE.test(code) || syscall === "connect";
  const wrapped: unknown = cause ?? (Array.isArray(errors) ? errors[0] : undefined);
  return wrapped !== undefined && depth < MAX_WRAPPERS && isNetworkError(wrapped, depth + 1);
}
