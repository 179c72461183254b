import { RMIConfigurationError } from "./errors.js";

export const THE_SETTING = 'set "experimentalDecorators": true in the compilerOptions of tsconfig.json';

/** Earlier drafts of decorators, which SWC and Babel can emit, pass one object that describes the class or member. */
export function unknownFormat(title: string): Error {
  return new RMIConfigurationError(
    `@${title} was compiled to a format of decorators that farcall does not know: ${THE_SETTING}`,
  );
}
