// The compiler misses a wrong option in an object that comes from a variable, and JavaScript misses them all.

/** The names of the options of that type. The compiler keeps such a list complete. */
export type OptionNames<Options> = Record<keyof Options, 0>;

const reported = new Set<string>();

/** The share of their pairs of letters that two names have in common. */
function similarity(given: string, known: string): number {
  const [a, b] = [given, known].map((name) => ` ${name.toLowerCase()} `);
  return (
    Array.from(a.slice(1), (_, index) => b.includes(a.slice(index, index + 2))).filter(Boolean).length / (a + b).length
  );
}

/** Prints one warning for each name that is not known, with the nearest name that is. */
export function warnOfUnknownOptions(options: unknown, known: object): void {
  for (const name of typeof options === "object" && options ? Object.keys(options) : []) {
    if (name in known || reported.has(name)) continue;
    reported.add(name);
    const [nearest] = Object.keys(known).sort((a, b) => similarity(name, b) - similarity(name, a));
    console.warn("%s", `farcall: There is no option ${JSON.stringify(name)} here. Did you mean "${nearest}"?`);
  }
}
