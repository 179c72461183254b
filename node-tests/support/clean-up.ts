type Step = () => unknown;

/** Mocha and the tests each load this module, and share the lists. */
const steps: { test: Step[]; file: Step[] } = ((globalThis as any)[Symbol.for("farcall.tests.steps")] ??= {
  test: [],
  file: [],
});

async function runAll(list: Step[]) {
  for (const step of list.splice(0).reverse()) await step();
}

/** Runs after the current test, last first. */
export function afterTest(step: Step) {
  steps.test.push(step);
}

/** Runs after the current file, when files run side by side, and otherwise after all of them. */
export function afterFile(step: Step) {
  steps.file.push(step);
}

export const cleanUp = () => runAll(steps.test);

/** A process that runs several files in parallel mode loads this module once, so only these hooks reach them all. */
export const mochaHooks = { afterEach: cleanUp, afterAll: () => runAll(steps.file) };

// For runners that do not read .mocharc.json. Scripts use these helpers too, without any runner.
globalThis.afterEach?.(cleanUp);
