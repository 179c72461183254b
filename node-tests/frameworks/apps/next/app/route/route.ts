import { report } from "../../lib/shared";

export async function GET() {
  return Response.json(await report());
}
