/** SilentWood's client for browsers. `connect` is the way in, and all that is exported here is public. */

import {
  type Answer,
  type Call,
  type Description,
  type Notice,
  noTraffic,
  type Progress,
  type Settings,
  type Traffic,
} from "./calls";
import { SilentWoodError } from "./errors";
import { checkSettings, type Options } from "./options";
import type { Row } from "./rows";

export type { Answer, Description, Progress, Traffic } from "./calls";
export { type Fault, SilentWoodError } from "./errors";
export type { Label } from "./model";
export type { Options } from "./options";
export type { Cell, Field, Row } from "./rows";

export interface Remote extends Description {
  /** Settles once the server has the keys. `ask` need not wait for it, and sends them itself if it failed. */
  readonly ready: Promise<void>;
  /** All that has been sent and received so far. */
  readonly traffic: Traffic;
  /** Score one row. Rows that are asked together take turns. */
  ask(row: Row): Promise<Answer>;
  /** Stop all work, and forget the keys. */
  close(): void;
}

interface TrustedTypes {
  createPolicy(name: string, rules: { createScriptURL(url: string): string }): typeof rules;
}

const rules = { createScriptURL: (url: string) => url };
const policy = (globalThis as { trustedTypes?: TrustedTypes }).trustedTypes?.createPolicy(
  "silentwood",
  rules,
);
let starter: string | undefined;

/** A worker that starts from a blob inherits the page's content security policy. One from a file would have none. */
function startWorker(): Worker {
  const script = `import ${JSON.stringify(new URL("worker.js", import.meta.url))};`;
  starter ??= URL.createObjectURL(new Blob([script], { type: "text/javascript" }));
  return new Worker((policy ?? rules).createScriptURL(starter), { type: "module" });
}

/** The page's end of a worker. */
class Caller {
  readonly traffic: Traffic = noTraffic();
  private readonly worker = startWorker();
  private readonly waiting: { resolve(value: unknown): void; reject(error: Error): void }[] = [];
  private ended: Error | undefined;

  constructor(onProgress?: (progress: Progress) => void) {
    this.worker.onmessage = ({ data }: MessageEvent<Notice>) => {
      Object.assign(this.traffic, data.traffic);
      if ("progress" in data) onProgress?.(data.progress);
      else if ("fault" in data) this.waiting.shift()?.reject(new SilentWoodError(data.fault, data.message));
      else this.waiting.shift()?.resolve(data.value);
    };
    this.worker.onerror = () =>
      this.end(
        new SilentWoodError(
          "unsupported",
          "the worker did not start: check that worker.js is beside this script",
        ),
      );
  }

  call(call: Call): Promise<unknown> {
    return new Promise((resolve, reject) => {
      if (this.ended) throw this.ended;
      try {
        this.worker.postMessage(call);
      } catch {
        throw new SilentWoodError("input", "a row holds only numbers, texts, booleans and null");
      }
      this.waiting.push({ resolve, reject });
    });
  }

  end(error: Error): void {
    this.ended ??= error;
    this.worker.terminate();
    for (const each of this.waiting.splice(0)) each.reject(error);
  }
}

/** Greet the server at a `wss://` address, and return while the keys are still being made and sent. */
export async function connect(address: string, options: Options = {}): Promise<Remote> {
  const settings: Settings = checkSettings(address, options);
  if (!isSecureContext)
    throw new SilentWoodError("unsupported", "the page must be served over HTTPS, or from localhost");
  const caller = new Caller(options.onProgress);
  const close = () =>
    caller.end(new SilentWoodError("unavailable", "the connection is closed: connect again"));
  try {
    const description = (await caller.call({ call: "greet", settings })) as Description;
    const ready = caller.call({ call: "prepare" }) as Promise<void>;
    ready.catch(() => undefined);
    const ask = (row: Row) => caller.call({ call: "ask", row }) as Promise<Answer>;
    return { ...description, ready, traffic: caller.traffic, ask, close };
  } catch (error) {
    close();
    throw error;
  }
}
