// What every child process can be asked about itself.
import { Session } from "node:inspector/promises";
import { setTimeout } from "node:timers/promises";

/** Microseconds of CPU used so far: user and system time, on all threads. */
export function cpuTime() {
  const { user, system } = process.cpuUsage();
  return user + system;
}

/** Bytes in use after full collections. The child needs `--expose-gc`. */
export async function memory() {
  // Finalizers and the freeing of buffers run between collections.
  for (let round = 0; round < 3; round++) {
    globalThis.gc();
    await setTimeout(30);
  }
  const { heapUsed, external, rss } = process.memoryUsage();
  return { live: heapUsed + external, resident: rss };
}

let session;

export async function startProfile() {
  session = new Session();
  session.connect();
  await session.post("Profiler.enable");
  await session.post("Profiler.setSamplingInterval", { interval: 250 });
  await session.post("Profiler.start");
}

/** Returns the contents of a .cpuprofile file. */
export async function stopProfile() {
  const { profile } = await session.post("Profiler.stop");
  session.disconnect();
  return profile;
}
