export type ReleaseName = "502d87a" | "77ddf08";
export const RELEASES: Record<ReleaseName, string>;
export const LATEST_RELEASE: ReleaseName;
export function buildRelease(name?: ReleaseName): string;
