import { report } from "../../lib/shared";

export const dynamic = "force-dynamic";

export default async function Page() {
  return <output>{JSON.stringify(await report())}</output>;
}
