// The client of scenarios/lifetimes.mjs, for any engine. It never calls `release`.
import { connect, RMILimitError } from "../dist/node/index.js";

const FETCH_INTERVAL = 200;
const PULSE = 10;

const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
const kept = [];
const others = [];
let api;

export async function open(url, options) {
  api = (await connect(url, options)).root;
}

export function growHeap(objects) {
  for (let index = 0; index < objects; index++) others.push({ index });
}

async function fetchOne(bytes, keeps) {
  const object = await api.make(bytes);
  if ((await object.size()) !== bytes) throw new Error("Wrong size");
  if (keeps) kept.push(object);
}

/** Fetches five objects a second. Gives the most milliseconds by which a timer was late meanwhile. */
export async function fetchSlowly({ seconds, bytes, keeps }) {
  let last = performance.now();
  let pause = 0;
  const pulse = setInterval(() => {
    pause = Math.max(pause, performance.now() - last - PULSE);
    last = performance.now();
  }, PULSE);
  for (let due = last, end = last + 1000 * seconds; due < end; due += FETCH_INTERVAL) {
    await fetchOne(bytes, keeps);
    await sleep(Math.max(0, due + FETCH_INTERVAL - performance.now()));
  }
  clearInterval(pulse);
  return pause;
}

export async function fetchAndKeep(count) {
  for (let index = 0; index < count; index++) await fetchOne(0, true);
}

export function drop() {
  kept.fill(undefined);
}

/** Gives the number of calls that failed for a limit. */
export async function fetchFast(count, inFlight) {
  let started = 0;
  let refused = 0;
  async function lane() {
    while (started++ < count) {
      try {
        await fetchOne(0, false);
      } catch (error) {
        if (!(error instanceof RMILimitError)) throw error;
        refused++;
      }
    }
  }
  await Promise.all(Array.from({ length: inFlight }, lane));
  return refused;
}
