/** What passes between a page and its worker. No secret key ever does. */

import type { Fault } from "./errors";
import type { Prediction } from "./links";
import type { Label } from "./model";
import type { Field, Row } from "./rows";

export interface Settings {
  address: string;
  /** For a server that asks for one. */
  token?: string;
  /** The digest that `silentwood inspect` prints. A server with any other is refused. */
  expect?: string;
  /** The widest order keys to ask for. */
  bits: 32 | 64;
  /** The seconds for which to try again after a passing failure: by default 60, or 2 if the server never answered. */
  retryFor?: number;
  /** The seconds for which a conversation may stand still. A heartbeat does not move it. */
  timeout: number;
  /** The most that one query may move. */
  maxBytes: number;
}

export interface Description {
  fields: Field[];
  classes?: Label[];
  /** Whether the model gives only a label, and no score. */
  decides: boolean;
  bits: number;
  digest: string;
}

/** The bytes of messages. What left the device is the `greeting`, the `keys`, and what was `sent` about rows. */
export interface Traffic {
  greeting: number;
  keys: number;
  sent: number;
  received: number;
}

export function noTraffic(): Traffic {
  return { greeting: 0, keys: 0, sent: 0, received: 0 };
}

/** `done` of `total` counts the bytes of keys, the rounds of a query, or the seconds of retrying. */
export interface Progress {
  stage: "making keys" | "sending keys" | "asking" | "retrying";
  done: number;
  total: number;
}

export interface Answer extends Prediction {
  /** Over all of this row's attempts. */
  traffic: Traffic;
  seconds: number;
}

export type Call = { call: "greet"; settings: Settings } | { call: "prepare" } | { call: "ask"; row: Row };

/** Calls are answered in order. Each notice has the traffic so far. */
export type Notice = { traffic: Traffic } & (
  { progress: Progress } | { value: unknown } | { fault: Fault; message: string }
);
