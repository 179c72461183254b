const steps: (() => unknown)[] = [];

/** Runs after the current test, last first. */
export function afterTest(step: () => unknown) {
  steps.push(step);
}

export async function cleanUp() {
  for (const step of steps.splice(0).reverse()) await step();
}

// Scripts use these helpers too, without mocha.
globalThis.afterEach?.(cleanUp);
