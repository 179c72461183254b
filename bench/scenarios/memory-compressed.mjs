// What a connection costs the server once a compressed message has gone each way.
import { labelOf } from "../contenders/index.mjs";
import { measureMemory } from "./memory.mjs";

const workload = { operation: "echo", payload: "rows", size: 100, options: { compression: true } };
// ws keeps zlib's streams for the life of a socket, so ten thousand of the others would take gigabytes.
const counts = { farcall: 10_000, "rpc-websockets": 1000, "socket.io": 1000 };

export const contenders = Object.keys(counts);

export default async function run({ contenders: chosen }) {
  const [rows, failures] = [[], []];
  for (const contender of chosen) {
    const { live, resident, error } = await measureMemory(contender, counts[contender], workload).catch((error) => ({
      error,
    }));
    rows.push([labelOf(contender), counts[contender], ...(error ? ["failed"] : [live, resident])]);
    if (error) failures.push({ contender, error });
  }
  return {
    title: "Server memory for each idle connection, with compression",
    columns: ["Library", "Connections", "Live bytes", "Resident bytes"],
    rows,
    note: "Each connection has sent and received 100 rows, and then made a small call.",
    failures,
  };
}
