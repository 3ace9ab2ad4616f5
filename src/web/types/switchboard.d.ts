export type State = "waiting" | "connecting" | "open" | "closed" | "failed";
export type Options = {
    /**
     * This peer's name: 1 to 64 characters.
     */
    name: string;
    /**
     * The server. By default, the one that this module came from.
     */
    server?: string | URL;
    /**
     * By default, the global one.
     */
    RTCPeerConnection?: typeof RTCPeerConnection;
    /**
     * Passed to the connection. Its `iceServers` replace the server's.
     */
    rtc?: RTCConfiguration;
    /**
     * Used beside the server's.
     */
    extraIceServers?: RTCIceServer[];
    /**
     * Tracks to send from the start. `room.connection.addTrack` adds others at any time.
     */
    stream?: MediaStream;
    /**
     * Told of each track that the other peer sends.
     */
    onTrack?: (event: RTCTrackEvent) => void;
    /**
     * The host's options for the channel.
     */
    channel?: RTCDataChannelInit;
    /**
     * Sent on creating a room: a JWT or a Turnstile response.
     */
    headers?: Record<string, string>;
    /**
     * How long connecting may take once both peers are there. 30 s by default.
     */
    timeoutMs?: number;
    /**
     * Told of each change of state.
     */
    onState?: (state: State) => void;
};
export type Room = {
    code: string;
    joinCode: string;
    /**
     * Resolves when it is open, or rejects with a SwitchboardError.
     */
    channel: Promise<RTCDataChannel>;
    /**
     * Changes to its tracks are negotiated with the other peer.
     */
    connection: RTCPeerConnection;
    /**
     * How packets travel, once connected.
     */
    path: () => Promise<"direct" | "relayed" | undefined>;
    /**
     * Gives up, or hangs up.
     */
    close: () => void;
};
export type Snapshot = {
    status: "open" | "joined" | "paired" | "closed";
    offer: RTCSessionDescriptionInit | null;
    answer: RTCSessionDescriptionInit | null;
    version: number;
    updatedAt: number;
    expiresAt: number;
};
export type Diagnosis = "no_turn_server" | "turn_unreachable" | "peer_turn_unreachable" | "no_common_relay";
/** A refusal by the server, with its error code, or a failure to connect. */
export declare class SwitchboardError extends Error {
    code: string;
    retryAfterSec: number | undefined;
    /** @type {Diagnosis | undefined} Set when the peers could not reach each other. */
    diagnosis: Diagnosis | undefined;
    /**
     * @param {string} code The server's, or `network`, `expired`, `closed` or `connection_failed`.
     * @param {string} message
     * @param {number} [retryAfterSec]
     */
    constructor(code: string, message: string, retryAfterSec?: number);
}
/**
 * Creates a room. It is kept open for a guest up to its maximum age, which is an hour by default.
 * @param {Options} options
 * @returns {Promise<Room>}
 */
export declare function host(options: Options): Promise<Room>;
/**
 * Joins a room. The join code works once.
 * @param {Options & { code: string, joinCode: string }} options
 * @returns {Promise<Room>}
 */
export declare function join(options: Options & {
    code: string;
    joinCode: string;
}): Promise<Room>;
/**
 * Says who is hosting a room that can still be joined.
 * @param {string} code
 * @param {Pick<Options, "server">} [options]
 * @returns {Promise<{ hostUserName: string, expiresAt: number }>}
 */
export declare function lookUp(code: string, options?: Pick<Options, "server">): Promise<{
    hostUserName: string;
    expiresAt: number;
}>;
/**
 * Calls a room's routes until `signal` aborts. These are all safe to repeat, so passing faults are retried.
 * @param {Options} options
 * @param {string} code
 * @param {string} token
 * @param {AbortSignal} [signal]
 * @returns {(path: string, body?: object) => Promise<any>}
 */
declare function roomClient(options: Options, code: string, token: string, signal?: AbortSignal): (path: string, body?: object) => Promise<any>;
export type Call = ReturnType<typeof roomClient>;
export {};
