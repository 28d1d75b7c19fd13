/** A WebSocket to the server, as messages to send and to wait for. It counts bytes as they leave. */

import { type Bytes, hex } from "./bytes";
import type { Settings, Traffic } from "./calls";
import { demand, SilentWoodError } from "./errors";

export interface Route extends Pick<Settings, "address" | "token" | "timeout"> {
  traffic: Traffic;
}

const PROTOCOL = "silentwood.v1";
const WATCH_MILLISECONDS = 100;
const SECONDS_TO_OPEN = 20;
/** Messages are read as they come, so more than this can wait only if the server speaks out of turn. */
const MOST_WAITING = 64;

/** The socket broke, and another may not. */
export class BrokenLink extends SilentWoodError {
  constructor(message: string) {
    super("unavailable", message);
  }
}

/** A browser cannot set a header, so the token goes as a second subprotocol. */
function protocols(token: string | undefined): string[] {
  if (token === undefined) return [PROTOCOL];
  return [
    PROTOCOL,
    `silentwood.bearer.${btoa(token).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "")}`,
  ];
}

export class Link {
  opened = false;
  /** Which count of the traffic the bytes that leave are added to. */
  counting: Exclude<keyof Traffic, "received"> = "sent";
  onSent: (() => void) | undefined;
  private readonly socket: WebSocket;
  private readonly inbox: unknown[] = [];
  private failure: Error | undefined;
  private wake: (() => void) | undefined;
  private queued = 0;
  private gone = 0;

  /** With `keyDigest`, a proxy can choose the replica that holds the keys. */
  constructor(
    private readonly route: Route,
    keyDigest?: Uint8Array,
  ) {
    const url = new URL(route.address);
    if (url.pathname === "/") url.pathname = "/silentwood";
    if (keyDigest) url.searchParams.set("keys", hex(keyDigest));
    const socket = (this.socket = new WebSocket(url, protocols(route.token)));
    socket.binaryType = "arraybuffer";
    socket.onopen = () => {
      this.opened = true;
      this.wake?.();
    };
    socket.onmessage = ({ data }) => {
      if (this.inbox.push(data) > MOST_WAITING) this.close();
      this.wake?.();
    };
    socket.onclose = () => {
      // A browser does not tell a script why a socket did not open.
      const advice = "check the address, its certificate, and that its --web-origin names this page";
      this.failure = new BrokenLink(
        this.opened ? `lost the server at ${url.host}` : `cannot reach ${url.host}: ${advice}`,
      );
      this.wake?.();
    };
  }

  async send(message: Bytes): Promise<void> {
    await this.until(() => this.opened);
    // A socket that the server has closed may still hold its refusal, which `receive` will give.
    if (this.socket.readyState !== WebSocket.OPEN) return;
    this.socket.send(message);
    this.queued += message.length;
  }

  /** What `read` makes of the next message that it does not pass over. Those that it does buy the server no time. */
  async receive<Value>(read: (data: Uint8Array) => Value | undefined): Promise<Value> {
    let value: Value | undefined;
    await this.until(() => {
      while (value === undefined && this.inbox.length > 0) {
        const data = this.inbox.shift();
        demand(data instanceof ArrayBuffer, "it sent text");
        this.route.traffic.received += data.byteLength;
        value = read(new Uint8Array(data));
      }
      return value !== undefined;
    });
    this.count();
    return value as Value;
  }

  close(): void {
    this.count();
    this.socket.close();
  }

  /** Take note of the bytes that have left, and say whether there were any. */
  private count(): boolean {
    const more = this.queued - this.socket.bufferedAmount - this.gone;
    if (more <= 0) return false;
    this.gone += more;
    this.route.traffic[this.counting] += more;
    this.onSent?.();
    return true;
  }

  private async until(holds: () => boolean): Promise<void> {
    let moved = performance.now();
    while (!holds()) {
      if (this.failure) throw this.failure;
      if (this.count()) moved = performance.now();
      const still = (performance.now() - moved) / 1000;
      if (!this.opened && still > SECONDS_TO_OPEN)
        throw new BrokenLink("the server does not take the connection");
      if (still > this.route.timeout) {
        throw new SilentWoodError(
          "unavailable",
          `the server gave no answer within ${this.route.timeout} s: raise the timeout`,
        );
      }
      await new Promise<void>((resolve) => {
        this.wake = resolve;
        setTimeout(resolve, WATCH_MILLISECONDS);
      });
    }
  }
}
