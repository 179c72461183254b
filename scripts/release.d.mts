export const RELEASE: string;
export const releaseFolder: string;
export function buildRelease(): string;
