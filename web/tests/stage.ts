/** What the tests and the measurements stand on: Python's servers, a host for the page, and Chromium. */

import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { mkdtemp, readFile, rm } from "node:fs/promises";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { delimiter, extname, join } from "node:path";
import { createInterface } from "node:readline";

import { chromium, type Page } from "playwright-core";

import type { Answer, Label } from "../src/client/index";
import { buildSite, type Site } from "../tools/site";

export type Native = Pick<Answer, "label" | "probabilities" | "values">;

export interface Served {
  address: string;
  rows: (Label | null)[][];
  answers: Native[];
}

const TYPES: Record<string, string | undefined> = {
  ".html": "text/html",
  ".js": "text/javascript",
  ".css": "text/css",
  ".svg": "image/svg+xml",
  ".wasm": "application/wasm",
};

/** tests/servers.py, which ends when its input does. */
export function startPython() {
  const child = spawn(process.env.PYTHON ?? "../.venv/bin/python", ["tests/servers.py"], {
    stdio: ["pipe", "pipe", "inherit"],
    env: { ...process.env, PYTHONPATH: "../tests" },
  });
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  return {
    async call<Value>(name: string, parameters = {}): Promise<Value> {
      child.stdin.write(`${JSON.stringify([name, parameters])}\n`);
      const line = await lines.next();
      if (line.done) throw new Error(`Python ended at ${name}`);
      const { value, error } = JSON.parse(line.value) as { value: Value; error?: string };
      if (error) throw new Error(error);
      return value;
    },
    end: () => child.stdin.end(),
  };
}

function findChromium(): string {
  const folders = process.env.PATH?.split(delimiter) ?? [];
  const places = ["chromium", "chromium-browser", "google-chrome"].flatMap((name) =>
    folders.map((at) => join(at, name)),
  );
  const found = process.env.CHROMIUM ?? places.find((place) => existsSync(place));
  if (!found) throw new Error("found no Chromium: install it, or name it in CHROMIUM");
  return found;
}

export async function startStage() {
  const executablePath = findChromium();
  const python = startPython();
  const folder = await mkdtemp(join(tmpdir(), "silentwood-web-"));
  /** The files that were asked for. */
  const fetched = new Set<string>();
  const host = createServer((request, response) => {
    const name = new URL(request.url ?? "", "http://127.0.0.1").pathname.slice(1) || "index.html";
    fetched.add(name);
    readFile(join(folder, name)).then(
      (data) => response.writeHead(200, { "Content-Type": TYPES[extname(name)] ?? "text/plain" }).end(data),
      () => response.writeHead(404).end(),
    );
  }).listen(0, "127.0.0.1");
  await once(host, "listening");
  const origin = `http://127.0.0.1:${(host.address() as AddressInfo).port}`;
  // Chromium cannot start its sandbox as root.
  const browser = await chromium.launch({
    executablePath,
    chromiumSandbox: process.getuid?.() !== 0,
    args: ["--disable-quic"],
  });
  let page: Page | undefined;
  /** Uncaught errors, breaches of the content security policy, and requests to anyone else. */
  const faults: string[] = [];

  return {
    python,
    browser,
    origin,
    folder,
    fetched,
    faults,
    serve: (model: string, options = {}) => python.call<Served>("serve", { model, origin, ...options }),
    /** Build the page for a server, and open it in place of the last. */
    async open(
      { address, expect, retryFor, title }: Site,
      options: Parameters<typeof browser.newPage>[0] = {},
    ) {
      await page?.close();
      await buildSite(folder, { address, expect, retryFor, title });
      page = await browser.newPage(options);
      page.setDefaultTimeout(60_000);
      page.on("pageerror", (error) => faults.push(error.message));
      page.on(
        "console",
        (message) => /Content Security|Trusted/.test(message.text()) && faults.push(message.text()),
      );
      page.on("request", (request) => new URL(request.url()).origin !== origin && faults.push(request.url()));
      await page.goto(origin);
      return page;
    },
    async end() {
      python.end();
      host.close();
      await browser.close();
      await rm(folder, { recursive: true });
    },
  };
}

/** Put a row in the form, as a person would. */
export async function fill(page: Page, row: Served["rows"][number]): Promise<void> {
  for (const [place, cell] of row.entries()) {
    const [field, text] = [page.locator(`#field-${place}`), String(cell ?? "")];
    if (await field.evaluate((input) => input instanceof HTMLInputElement)) {
      await field.fill(text);
    } else {
      const listed = (await field.locator("option").allTextContents()).includes(text);
      await field.selectOption({ label: listed ? text : "(something else)" });
    }
  }
}

/** Press the button by keyboard, and give what the page then says: its answer, or its problem. */
export async function submit(page: Page): Promise<string> {
  await page.locator("#ask[aria-disabled=false]").press("Enter");
  await page.locator("#ask[aria-disabled=false]").waitFor({ state: "attached" });
  return page.locator(".verdict, #problem:not(:empty)").innerText();
}

/** What the page says has gone wrong, once it does. */
export function problem(page: Page): Promise<string> {
  return page.locator("#problem:not(:empty)").innerText();
}
