// A Node client reads its socket into one buffer that is used again, which Node allows only for a socket that is
// dialled. Left to itself, Node makes a buffer for each read, and takes it through the queue of a stream.
import type { Socket, TcpNetConnectOpts } from "net";
import type { ConnectionOptions } from "tls";
import { KiB } from "../../base/limits.js";

type DialOptions = TcpNetConnectOpts & ConnectionOptions;

/**
 * For all sockets: what is read into it is copied out before any other code runs. Node could be given another for each
 * read, such as the rest of a message, but goes on writing to the last one if a tick of that turn has thrown.
 */
let landing: Buffer | undefined;

/**
 * @internal Gives the `createConnection` for ws. `nextPlace` gives the buffer in which the socket's next bytes belong,
 * if that is known. They still come as "data" events, which are then views of it.
 */
export function readingDirectly(
  secure: boolean,
  nextPlace: () => Uint8Array | undefined,
): (options: DialOptions) => Socket {
  return (options) => {
    const buffer = (landing ??= Buffer.allocUnsafeSlow(64 * KiB));
    const callback = (count: number): boolean => {
      // Bytes that wait in the stream come first, so the place of these is not known until they have gone.
      const placed = socket.readableLength === 0 ? nextPlace()?.subarray(0, count) : undefined;
      const restStart = placed ? buffer.copy(placed) : 0;
      const rest = restStart < count ? Buffer.allocUnsafe(count - restStart) : undefined;
      if (rest) buffer.copy(rest, 0, restStart);
      const wantsMore = !placed || handOver(socket, placed);
      return rest ? handOver(socket, rest) : wantsMore;
    };
    // The request's `path` would be taken for that of a Unix socket.
    const socket: Socket = dial(secure, { ...options, path: undefined, onread: { buffer, callback } });
    return socket;
  };
}

/** Returns whether to go on reading. */
function handOver(socket: Socket, chunk: Uint8Array): boolean {
  if (!socket.readableFlowing || socket.readableLength > 0) return socket.push(chunk);
  socket.emit("data", chunk);
  return true;
}

/** The modules are not imported, so that a bundle which takes this file for a page needs neither. */
function dial(secure: boolean, options: DialOptions): Socket {
  const net = process.getBuiltinModule("node:net");
  if (!secure) return net.connect(options);
  // An address is no server name: RFC 6066, section 3.
  const servername = options.servername ?? (net.isIP(options.host!) ? "" : options.host);
  return process.getBuiltinModule("node:tls").connect({ ...options, servername });
}
