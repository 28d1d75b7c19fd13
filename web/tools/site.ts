/** Builds the static files: the library, its worker, and the page for one server. Run from web/. */

import { copyFile, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";

import { build } from "esbuild";

import { checkSettings, type Options } from "../src/client/options";

export interface Site extends Pick<Options, "expect" | "retryFor"> {
  address: string;
  title?: string;
}

const COPIED = {
  "seal_allows.wasm": "node_modules/node-seal/dist/seal_allows.wasm",
  "node-seal-LICENSE.txt": "node_modules/node-seal/LICENSE",
  "icon.svg": "src/page/icon.svg",
};

/** It lets the page reach its own files and the one server, and lets no text become markup or code. */
function policy(address: string): string {
  return [
    "default-src 'none'",
    "script-src 'self' 'wasm-unsafe-eval'",
    "worker-src 'self' blob:",
    `connect-src 'self' ${new URL(address).origin}`,
    "style-src 'self'",
    "img-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types silentwood",
  ].join("; ");
}

export async function buildSite(
  folder: string,
  { title = "A private prediction", ...site }: Site,
): Promise<void> {
  checkSettings(site.address, site);
  if (site.address.includes("["))
    throw new Error("a content security policy cannot name an IPv6 address: use a host's name");
  await build({
    entryPoints: {
      silentwood: "src/client/index.ts",
      worker: "src/client/worker.ts",
      page: "src/page/page.ts",
      style: "src/page/style.css",
    },
    outdir: folder,
    bundle: true,
    minify: true,
    format: "esm",
    target: "es2022",
    // node-seal imports it only under Node.
    external: ["module"],
  });
  await Promise.all(Object.entries(COPIED).map(([name, source]) => copyFile(source, join(folder, name))));
  const blanks: Record<string, string> = {
    title,
    policy: policy(site.address),
    settings: JSON.stringify(site),
  };
  const page = (await readFile("src/page/index.html", "utf8")).replace(/\{\{(\w+)\}\}/g, (_, name: string) =>
    blanks[name].replace(/[&<>"]/g, (character) => `&#${character.charCodeAt(0)};`),
  );
  await writeFile(join(folder, "index.html"), page);
}
