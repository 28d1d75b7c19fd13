/** The command `npm run build`. */

import { parseArgs } from "node:util";

import { buildSite } from "./site";

const USAGE =
  "npm run build -- --server wss://HOST:PORT [--expect DIGEST] [--title TEXT] [--retry-for SECONDS] [--out FOLDER]";
const text = { type: "string" } as const;

try {
  const { values } = parseArgs({
    options: { server: text, expect: text, title: text, "retry-for": text, out: text },
  });
  const { server, expect, title, "retry-for": seconds, out = "dist" } = values;
  if (server === undefined) throw new Error(`name the server: ${USAGE}`);
  await buildSite(out, {
    address: server,
    expect,
    title,
    retryFor: seconds === undefined ? undefined : Number(seconds),
  });
  if (expect === undefined) console.warn("note: without --expect, the server chooses what the form asks");
  console.log(`built the page in ${out}`);
} catch (error) {
  console.error(`error: ${error instanceof Error ? error.message : String(error)}`);
  process.exitCode = 2;
}
